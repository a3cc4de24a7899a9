# The package's compressed copy of the Free Spoken Digit Dataset, which needs no download.
_target_: seqmodels.data.corpora.named.digits
root: null # giving a folder or manifest here is short for data=folder
test_speaker: null # hold out this speaker for testing; null uses the official split
valid_speaker: null # hold out this speaker for validation
