_target_: seqmodels.data.corpora.an4
root: null
