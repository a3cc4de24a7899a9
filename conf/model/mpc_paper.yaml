# Trains Markov processes on curves as in their paper: an HMM of tied triphones with no transform or
# adaptation, and then unshrunk metrics by maximum likelihood. Add features=lpc for the paper's
# cepstra. The model is in seqmodels/models/mpc/emission.py, and mpc.yaml explains the keys.
defaults: [mpc, _self_]

name: mpc_paper
mmi: never
em: {viterbi: true}
stages:
  lda: null
  adapt: null
  readapt: null
  hmm_mmi: null
  shrunk_metrics: null
  metrics:
    when: []
    change: {sharpness: 1.0, leave_cost: 0.0, prior_frames: 0}
