# @package _global_
# LibriSpeech: 960 hours of read English. The lists name the subsets in each split.
data:
  _target_: seqmodels.data.corpora.named.librispeech
  root: null # a local copy; null downloads it to the cache
  train: [train-clean-100, train-clean-360, train-other-500]
  valid: [dev-clean]
  test: [test-clean]
report: [] # skip the extra tests, which are slow on a large corpus
test: {alone: false}
