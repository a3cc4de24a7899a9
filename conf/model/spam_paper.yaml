# Trains SPAM as in its paper: two small MLPs, hard targets and no speaker adaptation. The model is
# in seqmodels/models/spam/emission.py and graph.py, and spam.yaml explains the keys.
defaults: [spam, _self_]

name: spam_paper
front_end: {normalise: corpus, streams: [slopes]}
shared: null
network: {hidden: [100], activation: sigmoid, input_noise: 0.0}
spread: 0
augment: []

stages: # the targets come from a monophone HMM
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
    keep: wer # keep the epoch with the fewest validation word errors
  sequences: {when: never}
  tied_avents: null
  long_tied_avents: null
  lattice_free: null
  long_lattice_free: null
  priors: # choose the prior scale on validation speech
    change:
      _target_: seqmodels.stages.networks.choose_prior_scale
      scales: [0.0, 0.25, 0.5, 0.75, 1.0]
