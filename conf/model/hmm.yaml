name: hmm
units: auto # words, phones or letters
word_states: 13 # at most; fewer if the words are short
phone_states: 3
silence: true
mmi: [phones, few_words] # when the default recipe ends with MMI; or never
encoder: null # a network between the features and the emission
emission:
  _target_: seqmodels.emissions.gaussian.GaussianMixture
  covariance: diag
  variance_floor: 0.2 # of the data's variance; broad Gaussians suit new speakers
em:
  _target_: seqmodels.objectives.em.EM
  viterbi: false
split: # doubles each state's Gaussians, as far as its frames support them
  _target_: seqmodels.models.hmm.split_mixtures
  frames_per_gaussian: 30
  max_components: 32

stages:
  flat:
    change: {_target_: seqmodels.models.hmm.flat_start}
    objective: ${model.em}
    epochs: 12
  mixtures:
    change: ${model.split}
    objective: ${model.em}
    repeat: 1
    epochs: 4
  triphones:
    when: phones
    change: {_target_: seqmodels.models.hmm.tying.tie_states, frames_per_state: 500}
    objective: ${model.em}
    epochs: 2
  triphone_mixtures:
    when: phones
    change: ${model.split}
    objective: ${model.em}
    epochs: 2
  lda:
    when: [phones, no_encoder]
    change: {_target_: seqmodels.models.hmm.transforms.project, context: 4, n_features: 40}
    objective: ${model.em}
    epochs: 2
  lda_mixtures:
    when: phones
    change: ${model.split}
    objective: ${model.em}
    epochs: 2
  adapt:
    when: no_encoder
    change: {_target_: seqmodels.models.hmm.transforms.adapt_speakers, passes: 3}
    objective: ${model.em}
    repeat: 2
    epochs: 2
  adapted_mixtures:
    change: ${model.split}
    objective: ${model.em}
    repeat: 2
    epochs: 3
