# @package _global_
data:
  _target_: seqmodels.data.corpora.named.mini_librispeech
  root: null
  valid_speaker: null # null holds out a tenth of the training speakers
train_on_valid: true
report: []
test: {alone: false}
