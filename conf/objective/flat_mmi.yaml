# @package model.stages
# For model=neural: train with lattice-free MMI from a flat start, with no Gaussian teacher.
flat: null
mixtures: null
sharper: null
more_mixtures: null
triphones: null
triphone_mixtures: null
habits: null
mmi: null
network:
  requires: # a key of `model` that must be true, and the error if it is not
    late_encoder: objective=ctc and objective=flat_mmi train a deep network, so need model=neural
  change: {topology: common_biphones} # there are no alignments to tie states by
  supervision: {timed: false} # nor any to constrain the numerator
