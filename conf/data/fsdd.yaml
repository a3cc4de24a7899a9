_target_: seqmodels.data.corpora.named.fsdd
root: null
test_speaker: null # null is the official split
valid_speaker: null
