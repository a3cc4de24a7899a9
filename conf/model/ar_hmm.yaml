defaults: [hmm, _self_]

name: ar_hmm
report: [adapted_mixtures] # the HMM that the AR model starts from
stages:
  ar:
    change:
      _target_: seqmodels.models.ar_hmm.stages.add_autoregression
      lags: [3, 6]
      skip_spliced: true # after LDA, count the lags from beyond its window
      sharing: state
      ridge: 1000
    objective:
      _target_: seqmodels.objectives.em.EM
      beam: ${model.em.beam}
    epochs: 3
