# Log mel filter-bank energies, for neural networks.
analysis:
  _target_: seqmodels.features.filter_bank.FilterBank
  sample_rate: null # null uses the corpus's most common rate, at most 16 kHz
  n_bands: 40
  hop: 0.01 # seconds between frames
streams: [static] # no deltas, because a network learns its own
normalise: speaker # normalise the mean over each speaker, utterance, or the corpus; or none
normalise_variance: true # false always uses the corpus's variance
prior_frames: 200 # weight, in frames, of the training speakers' statistics in a speaker's
