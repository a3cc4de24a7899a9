"""The training recipe of `multilingual`, a GMM-HMM whose units are IPA segments.

- corpus.py: speech in many languages, with pronunciations in one inventory of segments.
- stages.py: the tying of segments by their articulatory features, and the finished model.

The training config is conf/model/multilingual.yaml.
"""
