defaults:
  - _self_
  - encoder: null

name: hmm
units: auto # words, phones or letters
word_states: 13 # at most; fewer if the words are short
phone_states: 3
silence: true
stress: auto # vowels know their stress; auto is for over 300 words
stand_in: true # learn a unit for words that the lexicon lacks, if there are enough
mmi: [phones, word_rivals] # objective=default ends with MMI if these traits hold; or never
encoder: null # a network between the features and the emission
emission:
  _target_: seqmodels.emissions.gaussian.mixture.GaussianMixture
  covariance: diag
  variance_floor: 0.2 # of the data's variance; broad Gaussians suit new speakers
em:
  _target_: seqmodels.objectives.em.EM
  viterbi: false
  beam: 80.0 # nats; null follows every path
split: # doubles each state's Gaussians, as far as its frames support them
  _target_: seqmodels.models.hmm.stages.split_mixtures
  frames_per_gaussian: 30
  max_components: 32
  budget: 14 # all states together get at most budget * sqrt(frames) Gaussians

stages:
  flat:
    change: {_target_: seqmodels.models.hmm.stages.flat_start}
    objective: # no path is better than another yet, so none is pruned
      _target_: seqmodels.objectives.em.EM
      viterbi: ${model.em.viterbi}
    shortest: 2400
    epochs: 12
  mixtures:
    change: ${model.split}
    objective: ${model.em}
    shortest: 3600
    repeat: 1
    epochs: 4
  sharper: # many speakers need a lower variance floor
    when: much_speech
    change:
      _target_: seqmodels.models.hmm.stages.trade_floor_for_priors
      floor_factor: 0.1
      mean_prior: 8 # frames
      variance_prior: 60
  more_mixtures:
    when: much_speech
    change: ${model.split}
    objective: ${model.em}
    shortest: 3600
    repeat: 2
    epochs: 2
  triphones:
    when: phones
    change: {_target_: seqmodels.models.hmm.tying.tie_states, frames_per_state: 500, budget: 2}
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
    change: {_target_: seqmodels.models.hmm.transforms.adapt_speakers, passes: 3, shifts: true}
    objective: ${model.em}
    repeat: 2
    epochs: 2
  retied: # on the adapted features, and better alignments
    when: much_speech
    change: {_target_: seqmodels.models.hmm.tying.tie_states, frames_per_state: 400, budget: 3}
    objective: ${model.em}
    epochs: 1
  retied_mixtures:
    when: much_speech
    change: ${model.split}
    objective: ${model.em}
    repeat: 2
    epochs: 2
  habits: # how often each pronunciation is used, and a pause follows
    when: much_speech
    change: {_target_: seqmodels.stages.pronunciation_probs.estimate_pronunciation_probs}
  readapt:
    when: [much_speech, no_encoder]
    change:
      _target_: seqmodels.models.hmm.transforms.adapt_speakers
      passes: 3
      speech_only: true
      shifts: true
    objective: ${model.em}
    epochs: 2
  adapted_mixtures:
    change: ${model.split}
    objective: ${model.em}
    repeat: 2
    epochs: 3
