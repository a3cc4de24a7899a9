# Trains a GMM-HMM: flat start, mixture splitting, tied triphones, LDA and speaker-adaptive
# training. The model is in seqmodels/models/hmm/stages.py. Most other recipes extend this one.
#
# Stages run in order. Each calls its set-up step (`change`) and then trains for `epochs`, and does
# both `repeat` times. A stage runs only if all the conditions in its `when` hold;
# seqmodels/stages/conditions.py defines them, and dry_run=true shows the outcome for a corpus.
# StageConfig in seqmodels/training/config/schema.py describes every key of a stage.
defaults:
  - _self_
  - encoder: null

name: hmm
units: auto # words, phones or letters; auto uses words for a small vocabulary with no lexicon
word_states: 13 # states in a whole-word model; fewer if the words are short
phone_states: 3 # states in a phone or letter
silence: true # allow optional silence before, between and after words
stress: auto # distinguish vowels by stress; auto does so for vocabularies of over 300 words
stand_in: true # train a unit for words missing from the lexicon, if they occur often enough
mmi: [phones, word_rivals] # objective=default ends with MMI if these conditions hold; or never
encoder: null # a network between the features and the emission
emission:
  _target_: seqmodels.emissions.gaussian.mixture.GaussianMixture
  covariance: diag
  variance_floor: 0.2 # as a fraction of the data's variance; broad Gaussians suit new speakers
em: # the objective of the EM stages
  _target_: seqmodels.objectives.em.EM
  viterbi: false # true trains on the best path only
  beam: 80.0 # pruning beam, in nats; null disables pruning
split: # the set-up step that doubles each state's Gaussians
  _target_: seqmodels.models.hmm.stages.split_mixtures
  frames_per_gaussian: 30 # the least training data for each
  max_components: 32 # the most Gaussians in a state
  budget: 14 # all states together get at most budget * sqrt(frames) Gaussians

stages:
  flat: # every state starts as the Gaussian of all frames
    change: {_target_: seqmodels.models.hmm.stages.flat_start}
    objective: # no beam, because all paths start equally likely
      _target_: seqmodels.objectives.em.EM
      viterbi: ${model.em.viterbi}
    shortest: 2400 # train on only this many seconds of speech, shortest clips first
    epochs: 12
  mixtures:
    change: ${model.split}
    objective: ${model.em}
    shortest: 3600
    repeat: 1
    epochs: 4
  sharper: # with many speakers, replace most of the variance floor by priors
    when: much_speech
    change:
      _target_: seqmodels.models.hmm.stages.set_variance_floor_and_priors
      floor_factor: 0.1 # multiplies the variance floor
      mean_prior: 8 # in frames; shrinks a state's components toward one another
      variance_prior: 60 # in frames
  more_mixtures:
    when: much_speech
    change: ${model.split}
    objective: ${model.em}
    shortest: 3600
    repeat: 2
    epochs: 2
  triphones: # tie triphone states by decision trees, into at most budget * sqrt(frames) states
    when: phones
    change: {_target_: seqmodels.models.hmm.tying.tie_states, frames_per_state: 500, budget: 2}
    objective: ${model.em}
    epochs: 2
    redone_by: retied # if that stage runs, it keeps only the alignments, and one epoch is enough
  triphone_mixtures:
    when: phones
    change: ${model.split}
    objective: ${model.em}
    epochs: 2
    redone_by: retied
  lda: # splice `context` frames on each side, and project by LDA and MLLT
    when: [phones, no_encoder]
    change: {_target_: seqmodels.models.hmm.transforms.estimate_lda_mllt, context: 4, n_features: 40}
    objective: ${model.em}
    epochs: 2
    redone_by: retied
  lda_mixtures:
    when: phones
    change: ${model.split}
    objective: ${model.em}
    epochs: 2
    redone_by: retied
  adapt: # speaker-adaptive training (fMLLR)
    when: no_encoder
    change:
      _target_: seqmodels.models.hmm.transforms.adapt_speakers
      passes: 3 # rounds of estimating each speaker's transform
      min_frames: auto # for a transform; auto is 150, or 1,000 if many speakers have fewer
      shifts: true # add per-speaker offsets of the means
    objective: ${model.em}
    repeat: 2
    epochs: 2
    redone_by: retied
  retied: # grow the trees again, on adapted features and better alignments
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
  habits: # estimate pronunciation and optional-silence probabilities
    when: much_speech
    change: {_target_: seqmodels.stages.pronunciation_probs.estimate_pronunciation_probs}
  readapt: # speaker-adaptive training again, with the new states
    when: [much_speech, no_encoder]
    change:
      _target_: seqmodels.models.hmm.transforms.adapt_speakers
      passes: 3
      min_frames: auto
      speech_only: true # estimate the transforms without the frames of silence
      shifts: true
    objective: ${model.em}
    epochs: 2
  adapted_mixtures:
    change: ${model.split}
    objective: ${model.em}
    repeat: 2
    epochs: 3
