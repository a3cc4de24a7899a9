# Your own features, read from a .npy file of shape (frames, features) for each recording.
analysis:
  _target_: seqmodels.features.npy.NpyFiles
  folder: null # where the files are; null looks beside each recording
  hop: ??? # seconds between frames
  offset: 0.0 # seconds before the first frame begins
  n_features: null # null uses the width of most training files
normalise: speaker # normalise the mean over each speaker, utterance, or the corpus; or none
normalise_variance: true # false always uses the corpus's variance
prior_frames: 200 # weight, in frames, of the training speakers' statistics in a speaker's
n_reduced: 40 # reduce wider features to this many principal components; 0 keeps all
