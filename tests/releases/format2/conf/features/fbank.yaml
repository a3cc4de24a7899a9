analysis:
  _target_: seqmodels.features.filter_bank.FilterBank
  sample_rate: null # null is the corpus's commonest rate, at most 16 kHz
  n_bands: 40
  hop: 0.01
streams: [static] # for networks, which find their own deltas
normalise: speaker # or utterance, or corpus
normalise_variance: true
prior_frames: 200
