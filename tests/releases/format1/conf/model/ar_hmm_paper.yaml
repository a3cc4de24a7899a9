# The paper's estimator: order 3, one set of coefficients for all states, maximum likelihood.
defaults: [ar_hmm, _self_]

name: ar_hmm_paper
mmi: never
stages:
  ar:
    change: {lags: 3, skip_spliced: false, sharing: all, ridge: 0}
    epochs: 5
