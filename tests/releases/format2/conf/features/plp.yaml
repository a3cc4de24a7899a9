defaults: [mfcc, _self_]

analysis:
  _target_: seqmodels.features.plp.PLP
  rasta: null
  order: 12
