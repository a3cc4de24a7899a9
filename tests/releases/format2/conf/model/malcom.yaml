defaults: [hmm, _self_]

name: malcom
mmi: [phones, few_words] # it trains the whole map, through the search for the smooth path
n_components: 40 # of a frozen pretrained layer, which this model reads without LDA
labels: alignment # or corpus, where it has phone times

stages:
  # Gaussians only label the training frames.
  triphones: null
  triphone_mixtures: null
  lda: null
  lda_mixtures: null
  adapt: null
  retied: null
  retied_mixtures: null
  readapt: null
  adapted_mixtures: null
  map:
    change:
      _target_: seqmodels.models.malcom.stages.add_map
      labels: ${model.labels}
      n_streams: 3 # of codes: the static features, their deltas and their double deltas
      n_codes: 128
      n_dimensions: 16
      cutoff: 8.0 # Hz
      variances: shared # or own
      tether: 0.05 # the precision of a prior that keeps paths near the origin
      prior_scale: 1.0
    supervision: &labels
      _target_: seqmodels.models.malcom.stages.frame_labels
      labels: ${model.labels}
    objective: {_target_: seqmodels.models.malcom.objective.Alternation, learning_rate: 0.02}
    batch_frames: 2000
    epochs: 2
  refit: # the states alone, on the paths that recognition will find
    change:
      _target_: seqmodels.models.malcom.stages.refit_states
      labels: ${model.labels}
    supervision: *labels
    objective:
      _target_: seqmodels.models.malcom.objective.Alternation
      learning_rate: 0.02
      codes_alone: true
    batch_frames: 2000
    epochs: 2
