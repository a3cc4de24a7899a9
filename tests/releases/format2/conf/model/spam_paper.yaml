# SPAM as in its paper: two small MLPs, hard targets, no speaker adaptation.
defaults: [spam, _self_]

name: spam_paper
front_end: {normalise: corpus, streams: [slopes]}
shared: null
network: {hidden: [100], activation: sigmoid, input_noise: 0.0}
spread: 0
augment: []

stages: # monophones teach it
  triphones: null
  triphone_mixtures: null
  lda: null
  lda_mixtures: null
  adapt: null
  retied: null
  retied_mixtures: null
  readapt: null
  adapted_mixtures: null
  avents:
    change: {stride: 1, prior_scale: 0.75, lm_weight: 2.0}
    objective: {learning_rate: 0.01, weight_decay: 0.0}
    pool: 1
    epochs: 8
    keep: wer
  sequences: {when: never}
  priors:
    change:
      _target_: seqmodels.stages.networks.choose_prior_scale
      scales: [0.0, 0.25, 0.5, 0.75, 1.0]
