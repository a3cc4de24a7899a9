analysis:
  _target_: seqmodels.features.npy.NpyFiles
  folder: null # of arrays (frames, features); null looks beside each recording
  hop: ??? # seconds from one frame to the next
  offset: 0.0 # seconds before the first frame begins
  n_features: null # null is what most of the training files have
normalise: speaker # or utterance, corpus, or none
normalise_variance: true
prior_frames: 200
n_reduced: 40 # principal components, where there are more features; 0 keeps all
