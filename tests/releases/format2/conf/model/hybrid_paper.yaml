# The SPAM paper's phone-based system: one small MLP on J-RASTA-PLP, with no speaker adaptation.
defaults:
  - hybrid
  - /features@front_end: j_rasta
  - _self_

name: hybrid_paper
units: phones
report: []
front_end: {normalise: corpus, streams: [slopes]}
network: {hidden: [200], activation: sigmoid, input_noise: 0.0}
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
  network:
    change: {outputs: units, stride: 1}
    objective: {learning_rate: 0.01, weight_decay: 0.0}
    epochs: 8
    keep: wer
  realign: null
  priors:
    change:
      _target_: seqmodels.stages.networks.choose_prior_scale
      scales: [0.0, 0.25, 0.5, 0.75, 1.0]
