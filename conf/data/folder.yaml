# Your own corpus, in any layout that `seqmodels check` accepts.
_target_: seqmodels.data.corpora.named.folder
root: ??? # a manifest or a folder
test_speaker: null # hold out this speaker for testing
valid_speaker: null # hold out this speaker for validation
allow_commands: false # run the shell commands in a Kaldi wav.scp
