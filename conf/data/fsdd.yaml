# The Free Spoken Digit Dataset: isolated digits from six speakers.
_target_: seqmodels.data.corpora.named.fsdd
root: null # a local copy; null downloads it to the cache
test_speaker: null # hold out this speaker for testing; null uses the official split
valid_speaker: null # hold out this speaker for validation
