_target_: seqmodels.models.neural.conformer.Conformer
channels: [32, 32, 48] # of the filters over time and frequency in front; [] has none
width: 144
heads: 4
hidden: 384
layers: 6
kernel_size: 9
dropout: 0.1
