# @package _global_
# Mini LibriSpeech: five hours of read English.
data:
  _target_: seqmodels.data.corpora.named.mini_librispeech
  root: null # a local copy; null downloads it to the cache
  valid_speaker: null # null holds out a tenth of the training speakers
train_on_valid: true
report: [] # skip the extra tests, which are slow on a large corpus
test: {alone: false}
