# The front end of the MPC paper: liftered LPC cepstra of 30 ms frames.
defaults: [mfcc, _self_]

analysis:
  _target_: seqmodels.features.lpc.LPCCepstra
