# Trains MALCOM (maximum likelihood continuity mapping): the stages of hmm.yaml, and then a map that
# classifies frames by a smooth path behind their VQ codes. The model is in
# seqmodels/models/malcom/emission.py.
defaults: [hmm, _self_]

name: malcom
mmi: [phones, few_words] # MMI trains the whole map, through the search for the smooth path
n_components: 40 # PCA size for a frozen pretrained encoder
labels: alignment # frame labels come from an HMM's alignment, or the phone times in the corpus
ties: {alignment: phones, corpus: never} # the condition for tying states, with each kind of label

stages:
  triphones: {when: ["${model.ties.${model.labels}}"]}
  retied: {when: [much_speech, "${model.ties.${model.labels}}"]}
  map: # the paper's training, on paths that explain both the codes and the labels
    change:
      _target_: seqmodels.models.malcom.stages.add_continuity_map
      labels: ${model.labels}
      n_streams: 20 # codebooks, each for its own part of a frame (product quantisation)
      n_codes: 16 # in each codebook
      n_dimensions: 64 # of the map
      cutoff: 20.0 # the highest frequency in a path, in Hz
      n_steps: 3 # of conjugate gradients, in the search for a path
      variances: shared # shared by all Gaussians on the map, or own
      tether: 0.05 # the precision of a prior that keeps paths near the origin
      prior_scale: 1.0 # posteriors are divided by the priors to this power
      lm_weight: 7.0 # where tuning starts
    supervision: &labels
      _target_: seqmodels.models.malcom.stages.frame_labels
      labels: ${model.labels}
    objective: {_target_: seqmodels.models.malcom.objective.AlternatingOptimisation, learning_rate: 0.02}
    shortest: 600
    batch_frames: 2000
    epochs: 1
  refit: # predict the labels from the paths that recognition will find
    change:
      _target_: seqmodels.models.malcom.stages.refit_state_gaussians
      labels: ${model.labels}
    supervision: *labels
    objective:
      _target_: seqmodels.models.malcom.objective.AlternatingOptimisation
      learning_rate: 0.01
      codes_alone: true # find the paths from the codes, without the labels
      through_paths: true # train the codes' Gaussians too, by differentiating the paths
    batch_frames: 4000
    min_batches: 100
    pool: 8
    epochs: 1
  refine: # a small corpus needs more epochs
    when: little_speech
    supervision: *labels
    objective: ${model.stages.refit.objective}
    batch_frames: 4000
    min_batches: 100
    pool: 8
    epochs: 2
