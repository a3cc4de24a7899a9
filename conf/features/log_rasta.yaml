# Log-RASTA-PLP cepstra.
defaults: [plp, _self_]

analysis:
  rasta: log
