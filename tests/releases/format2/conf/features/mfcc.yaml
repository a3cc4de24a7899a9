analysis:
  _target_: seqmodels.features.mfcc.MFCC
  sample_rate: null # null is the corpus's commonest rate, at most 16 kHz
  hop: 0.01
normalise: speaker # or utterance, or corpus
normalise_variance: true
prior_frames: 200 # the training speakers' statistics count as this many of a speaker's frames
