defaults: [plp, _self_]

analysis:
  rasta: log
