# J-RASTA-PLP cepstra, the front end of the SPAM paper.
defaults: [plp, _self_]

analysis:
  rasta: j
  order: 8 # of the all-pole model
  hop: 0.0125
