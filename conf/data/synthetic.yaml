_target_: seqmodels.data.corpora.named.synthetic
n_speakers: 8
repeats: 5 # utterances for each speaker and first digit
max_words: 1
sample_rate: 8000
