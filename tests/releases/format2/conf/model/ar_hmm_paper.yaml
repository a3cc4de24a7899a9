# The paper's system: 39 cepstral features with no transform or adaptation, order 3, one set of
# coefficients for all states, maximum likelihood.
defaults: [ar_hmm, _self_]

name: ar_hmm_paper
mmi: never
links: null
stages:
  lda: {when: [never]}
  adapt: {when: never}
  readapt: {when: [never]}
  ar:
    change: {lags: 3, skip_spliced: false, sharing: all, ridge: 0, floor: residuals, trajectory_order: 0}
    epochs: 5
