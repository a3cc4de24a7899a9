_target_: seqmodels.data.corpora.named.folder
root: ??? # a manifest or a folder
test_speaker: null
valid_speaker: null
allow_commands: false # run the commands in a Kaldi wav.scp
