_target_: seqmodels.data.corpora.named.an4
root: null
