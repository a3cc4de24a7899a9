# Trains the phone-based hybrid baseline of the SPAM paper: one small MLP on J-RASTA-PLP, with no
# speaker adaptation. The model is in seqmodels/models/hybrid/emission.py, and hybrid.yaml explains
# the keys.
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

stages: # the alignments come from a monophone HMM
  triphones: null
  triphone_mixtures: null
  lda: null
  lda_mixtures: null
  adapt: null
  retied: null
  retied_mixtures: null
  readapt: null
  adapted_mixtures: null
  large_network: null
  large_realign: null
  network:
    change: {outputs: units, stride: 1}
    objective: {learning_rate: 0.01, weight_decay: 0.0}
    epochs: 8
    keep: wer # keep the epoch with the fewest validation word errors
  realign: null
  priors: # choose the prior scale on validation speech
    change:
      _target_: seqmodels.stages.networks.choose_prior_scale
      scales: [0.0, 0.25, 0.5, 0.75, 1.0]
