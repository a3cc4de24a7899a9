defaults: [hmm, _self_]

name: ar_hmm
report: [adapted_mixtures] # the HMM that the AR model starts from
links: # from all features' past; the stage of MMI adds and trains them
  _target_: seqmodels.models.ar_hmm.stages.add_links
  lags: [2, 6, 10]
  n_inputs: 64
  dropout: 0.3
  min_frames: 500000
stages:
  ar:
    change:
      _target_: seqmodels.models.ar_hmm.stages.add_autoregression
      lags: auto # beyond the features' own window; or a list, or an order
      skip_spliced: true # after LDA, count given lags from beyond its window
      sharing: state
      ridge: 1000
      trajectory_order: 3 # of a second regression, for generating
    objective:
      _target_: seqmodels.objectives.em.EM
      beam: ${model.em.beam}
    epochs: 3
