# MFCCs with deltas and double deltas, computed without statistics of later audio, for streaming.
analysis:
  _target_: seqmodels.features.causal.CausalMFCC
  sample_rate: null # null uses the corpus's most common rate, at most 16 kHz
  hop: 0.01 # seconds between frames
normalise: running # normalise the mean over the speech so far, or over the corpus; or none
normalise_variance: true # false always uses the corpus's variance
prior_frames: 60 # weight, in frames, of the training speakers' statistics in the running ones
