# Liftered LPC cepstra of 30 ms frames, the front end of the MPC paper.
defaults: [mfcc, _self_]

analysis:
  _target_: seqmodels.features.lpc.LPCCepstra
