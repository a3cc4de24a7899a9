"""Readers of speech corpora in common layouts, and loaders of the public corpora."""

from seqmodels.data.corpora.layouts import read_corpus
from seqmodels.data.corpora.named import an4, folder, fsdd, librispeech, mini_librispeech, synthetic

__all__ = ["an4", "folder", "fsdd", "librispeech", "mini_librispeech", "read_corpus", "synthetic"]
