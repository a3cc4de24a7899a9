# Mel-frequency cepstral coefficients, with deltas and double deltas.
analysis:
  _target_: seqmodels.features.mfcc.MFCC
  sample_rate: null # null uses the corpus's most common rate, at most 16 kHz
  hop: 0.01 # seconds between frames
normalise: speaker # normalise the mean over each speaker, utterance, or the corpus; or none
normalise_variance: true # false always uses the corpus's variance
prior_frames: 200 # weight, in frames, of the training speakers' statistics in a speaker's
