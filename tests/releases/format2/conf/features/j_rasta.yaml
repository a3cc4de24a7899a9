# The front end of the SPAM paper.
defaults: [plp, _self_]

analysis:
  rasta: j
  order: 8
  hop: 0.0125
