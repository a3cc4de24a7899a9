# Trains the AR-HMM as in its paper: 39 cepstral features with no transform or adaptation, order 3,
# one set of coefficients for all states, and maximum likelihood. The model is in
# seqmodels/models/ar_hmm/emission.py, and ar_hmm.yaml explains the keys.
defaults: [ar_hmm, _self_]

name: ar_hmm_paper
mmi: never
links: null
stages:
  lda: {when: [never]}
  adapt: {when: [never]}
  readapt: {when: [never]}
  ar:
    # floor: the variance floor is relative to the regression's residuals.
    change: {lags: 3, skip_spliced: false, sharing: all, ridge: 0, floor: residuals, trajectory_order: 0}
    epochs: 5
