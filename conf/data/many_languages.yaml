# Common Voice in 40 languages, with some English and Dutch, and a lexicon of IPA segments.
_target_: seqmodels.models.multilingual.corpus.many_languages
share: 0.25 # the fraction of the speech that gets a reverberant, noisy or telephone copy
min_count: 120 # a rarer segment is replaced by its nearest neighbour
