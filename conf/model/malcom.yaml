# Trains MALCOM (maximum likelihood continuity mapping), which classifies frames by a smooth path
# through a map of their VQ codes. The model is in seqmodels/models/malcom/emission.py.
defaults: [hmm, _self_]

name: malcom
mmi: [phones, few_words] # MMI trains the whole map, through the search for the smooth path
n_components: 40 # PCA size for a frozen pretrained encoder, since there is no LDA stage
labels: alignment # frame labels come from an HMM's alignment, or the phone times in the corpus

stages: # a monophone HMM is enough to label the training frames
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
      _target_: seqmodels.models.malcom.stages.add_continuity_map
      labels: ${model.labels}
      n_streams: 3 # codebooks: for the static features, deltas and double deltas
      n_codes: 128 # in each codebook
      n_dimensions: 16 # of the map
      cutoff: 8.0 # the highest frequency in a path, in Hz
      variances: shared # shared by all Gaussians on the map, or own
      tether: 0.05 # the precision of a prior that keeps paths near the origin
      prior_scale: 1.0 # posteriors are divided by the priors to this power
    supervision: &labels
      _target_: seqmodels.models.malcom.stages.frame_labels
      labels: ${model.labels}
    objective: {_target_: seqmodels.models.malcom.objective.AlternatingOptimisation, learning_rate: 0.02}
    batch_frames: 2000
    epochs: 2
  refit: # fit only the states, to the paths that recognition will find
    change:
      _target_: seqmodels.models.malcom.stages.refit_state_gaussians
      labels: ${model.labels}
    supervision: *labels
    objective:
      _target_: seqmodels.models.malcom.objective.AlternatingOptimisation
      learning_rate: 0.02
      codes_alone: true # find the paths from the codes, without the labels
    batch_frames: 2000
    epochs: 2
