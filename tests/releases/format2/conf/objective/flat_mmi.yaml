# @package model.stages
# For model=neural: lattice-free MMI from a flat start, with no Gaussian teacher.
flat: null
mixtures: null
sharper: null
more_mixtures: null
triphones: null
triphone_mixtures: null
habits: null
mmi: null
network:
  change: {topology: common_biphones}
  supervision: {timed: false}
