_target_: seqmodels.models.neural.tdnn.TDNN
channels: [32, 32, 48] # of the filters over time and frequency in front; [] has none
width: 512
bottleneck: 96
layers: 10
n_outputs: 192
dropout: 0.15
