# Perceptual linear prediction (PLP) cepstra.
defaults: [mfcc, _self_]

analysis:
  _target_: seqmodels.features.plp.PLP
  rasta: null # RASTA filtering: log, j, or null for none
  order: 12 # of the all-pole model
