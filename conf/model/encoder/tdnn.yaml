# A factorised time-delay neural network, in seqmodels/models/neural/tdnn.py.
_target_: seqmodels.models.neural.tdnn.TDNN
channels: [32, 32, 48] # of the 2-D convolutions that subsample the input; [] for none
width: 512
bottleneck: 96 # width between the two factors of each layer
layers: 10
n_outputs: 192 # width of the encoder's output
dropout: 0.15
