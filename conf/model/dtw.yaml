# Trains a template recogniser that uses dynamic time warping (DTW). The model is in
# seqmodels/models/dtw/emission.py and graph.py.
defaults: [hmm, _self_]

name: dtw
mmi: never
n_components: 40 # PCA size for a frozen pretrained encoder, since there is no LDA stage
templates: averages # averages, medoids, or all of the training examples
frames: features # warp the features, or the state posteriors of a small HMM
# For each value of `frames`, the conditions under which an HMM is trained first.
needs_gaussians: {features: [connected], posteriors: []}
# For each value of `templates`, the rounds of warping and averaging.
passes: {averages: 2, medoids: 0, all: 0}

stages:
  flat: # with `frames: features`, the HMM only cuts connected speech into examples of units
    when: ${model.needs_gaussians.${model.frames}}
  mixtures:
    when: ${model.needs_gaussians.${model.frames}}
  triphones: null
  triphone_mixtures: null
  lda: null
  lda_mixtures: null
  adapt: null
  retied: null
  retied_mixtures: null
  readapt: null
  adapted_mixtures: null
  templates:
    change:
      _target_: seqmodels.models.dtw.stages.choose_templates
      templates: ${model.templates}
      frames: ${model.frames}
      sharpness: 0.15 # with `frames: posteriors`, the factor on the HMM's log densities
      n_templates: 40 # for each word or phone
      distance: euclidean # between frames: euclidean, squared, manhattan or cosine
      penalty: 2.0 # nats, for repeating or skipping a template frame
      endpoint: 0.15 # speech starts at this fraction of a clip's range of log energy
    objective: {_target_: seqmodels.objectives.em.EM, viterbi: true}
    batch_frames: null # as large as the device allows
    epochs: ${model.passes.${model.templates}}
