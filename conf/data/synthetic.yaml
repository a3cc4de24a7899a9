# Synthesised spoken digits, for quick runs that need no download.
_target_: seqmodels.data.corpora.named.synthetic
n_speakers: 8
repeats: 5 # utterances for each speaker and first digit
max_words: 1 # the most digits in one utterance
sample_rate: 8000
