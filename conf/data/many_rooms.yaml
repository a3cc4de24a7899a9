# Mini LibriSpeech, and copies of it in other rooms, in noise and over the telephone.
_target_: seqmodels.models.aligner.augmentation.many_rooms
root: null
share: 0.6 # of the training speech, which gets a copy
