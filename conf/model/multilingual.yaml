# Trains the aligner for any language that comes with the package, a GMM-HMM of IPA segments. The
# model is in seqmodels/models/multilingual/stages.py, and hmm.yaml explains the keys. Train it with
# data=many_languages grammar=unigram, and pack it with scripts/pack_multilingual.py.
name: multilingual
adapt_with: aligner # the recipe that init_from=multilingual uses, unless model= names another
units: phones
decode: false # skip tuning and testing
emission:
  _target_: seqmodels.emissions.gaussian.mixture.GaussianMixture
  covariance: diag
  variance_floor: 0.2
em:
  _target_: seqmodels.objectives.em.EM
  beam: 80.0
split:
  _target_: seqmodels.models.hmm.stages.split_mixtures
  frames_per_gaussian: 100
  max_components: 32
  budget: 5 # about 9,000 Gaussians; more would fit the training languages, and slow alignment

stages:
  flat:
    change: {_target_: seqmodels.models.multilingual.stages.flat_start_of_segments}
    shortest: 4800
    epochs: 12
  mixtures: {change: "${model.split}", objective: "${model.em}", shortest: 9600, epochs: 3}
  sharper:
    change:
      _target_: seqmodels.models.hmm.stages.set_variance_floor_and_priors
      floor_factor: 0.25
      mean_prior: 8
      variance_prior: 60
  more_mixtures: {change: "${model.split}", objective: "${model.em}", repeat: 2, epochs: 1}
  triphones:
    change:
      _target_: seqmodels.models.hmm.tying.tie_states
      articulatory: true
      min_frames: 400
      budget: 0.5
    objective: ${model.em}
    epochs: 1
  triphone_mixtures: {change: "${model.split}", objective: "${model.em}", repeat: 2, epochs: 1}
  lda:
    change: {_target_: seqmodels.models.hmm.transforms.estimate_lda_mllt, context: 3, n_features: 40}
    objective: ${model.em}
    epochs: 1
  lda_mixtures: {change: "${model.split}", objective: "${model.em}", repeat: 4, epochs: 2}
  # Most training speakers have only seconds of speech, so only alignment adapts to speakers. The
  # strong prior keeps a short clip's transform from making a wrong transcript fit.
  adapt:
    change:
      _target_: seqmodels.models.hmm.transforms.adapt_speakers
      passes: 1
      prior_frames: 1000
      speech_only: true
