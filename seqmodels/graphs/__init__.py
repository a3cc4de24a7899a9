"""Grammars, lexicons and HMM topologies, and their compilation into weighted graphs of states.

The steps are those of Kaldi's HCLG, but no graph has epsilon arcs:

    G  grammar.py, ngram.py   a weighted acceptor of words
    L  lexicon_expansion.py   words become units (phones, letters or whole words) and silence
    C  context.py             each unit gets its left and right context
    H  topology.py            units become HMM states; every arc consumes one frame

An acoustic model gives a matrix of log scores `[T, U]`, with a row for each frame. A **column** of
that matrix is what Kaldi calls a pdf-id: the index of one emission distribution, which tied states
share. All weights are natural logarithms, and higher is better.
"""
