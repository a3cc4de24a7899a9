# A Conformer encoder, in seqmodels/models/neural/conformer.py.
_target_: seqmodels.models.neural.conformer.Conformer
channels: [32, 32, 48] # of the 2-D convolutions that subsample the input; [] for none
width: 144
heads: 4
hidden: 384 # width of the feed-forward layers
layers: 6
kernel_size: 9 # of the convolution modules, in frames
dropout: 0.1
