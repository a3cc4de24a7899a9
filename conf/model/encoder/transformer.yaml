# A transformer that can stream, in seqmodels/models/neural/transformer.py. It has the size of
# whisper-tiny's encoder.
_target_: seqmodels.models.neural.transformer.Transformer
width: 384
heads: 6
hidden: 1536 # width of the feed-forward layers
future: [3, 2, 2, 2] # for each layer, the later frames of 30 ms that it attends to
past: 64 # the earlier frames that each layer attends to
