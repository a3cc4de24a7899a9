# Mini LibriSpeech, augmented with reverberant, noisy and telephone copies.
_target_: seqmodels.models.aligner.augmentation.many_rooms
root: null # a local copy of Mini LibriSpeech; null downloads it to the cache
share: 0.6 # the fraction of the training speech that gets an augmented copy
