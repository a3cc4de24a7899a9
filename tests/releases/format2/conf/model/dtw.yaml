defaults: [hmm, _self_]

name: dtw
mmi: never
n_components: 40 # of a frozen pretrained layer, which this model reads without LDA
templates: averages # or medoids, or all
frames: features # or posteriors, of a small HMM's states
needs_gaussians: {features: [connected], posteriors: []} # for each `frames`, when they are trained
passes: {averages: 2, medoids: 0, all: 0} # of warping and averaging

stages:
  # With `frames: features`, Gaussians only cut clips of several words or phones into examples.
  flat:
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
      sharpness: 0.15 # of the posteriors
      n_templates: 40 # for each word or phone
      distance: euclidean # or squared, manhattan, cosine
      penalty: 2.0 # nats, for a step of 0 or 2
      endpoint: 0.15 # speech starts this far up a clip's range of log energy
    objective: {_target_: seqmodels.objectives.em.EM, viterbi: true}
    batch_frames: null # the device decides
    epochs: ${model.passes.${model.templates}}
