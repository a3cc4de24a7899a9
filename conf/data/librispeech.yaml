# @package _global_
data:
  _target_: seqmodels.data.corpora.named.librispeech
  root: null
  train: [train-clean-100, train-clean-360, train-other-500]
  valid: [dev-clean]
  test: [test-clean]
report: []
test: {alone: false}
