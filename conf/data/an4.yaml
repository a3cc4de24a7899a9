# CMU's AN4 corpus of spelled names, addresses and numbers.
_target_: seqmodels.data.corpora.named.an4
root: null # a local copy; null downloads it to the cache
