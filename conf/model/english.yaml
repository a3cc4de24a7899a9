# Trains the speaker-adapted GMM-HMM with which the packaged `english` aligns. The model is in
# seqmodels/models/hmm/stages.py, and hmm.yaml explains the keys. Train it with data=many_rooms. It
# lists its own stages, so that changes to other recipes do not affect it. english_network.yaml
# trains the network that recognises.
name: english
adapt_with: aligner # the recipe that init_from=english uses, unless model= names another
units: phones
stress: true
stand_in: true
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
  frames_per_gaussian: 30
  max_components: 32
  budget: 10 # about 16,000 Gaussians, which keeps the file small and alignment fast
tie: {_target_: seqmodels.models.hmm.tying.tie_states, frames_per_state: 500, budget: 1.4}

adapt: {_target_: seqmodels.models.hmm.transforms.adapt_speakers, passes: 2, speech_only: true}

stages:
  flat:
    change: {_target_: seqmodels.models.hmm.stages.flat_start}
    shortest: 2400
    epochs: 12
  mixtures: {change: "${model.split}", objective: "${model.em}", shortest: 4800, epochs: 4}
  sharper:
    change:
      _target_: seqmodels.models.hmm.stages.set_variance_floor_and_priors
      floor_factor: 0.1
      mean_prior: 8
      variance_prior: 60
  more_mixtures: {change: "${model.split}", objective: "${model.em}", shortest: 4800, repeat: 2, epochs: 2}
  triphones: {change: "${model.tie}", objective: "${model.em}", epochs: 2}
  triphone_mixtures: {change: "${model.split}", objective: "${model.em}", epochs: 2}
  lda:
    change: {_target_: seqmodels.models.hmm.transforms.estimate_lda_mllt, context: 3, n_features: 40}
    objective: ${model.em}
    epochs: 2
  lda_mixtures: {change: "${model.split}", objective: "${model.em}", repeat: 2, epochs: 2}
  # Only once, so that the first-pass model is trained on unadapted speech alone.
  adapt: {change: "${model.adapt}", objective: "${model.em}", epochs: 2}
  retied: {change: "${model.tie}", objective: "${model.em}", epochs: 1}
  retied_mixtures: {change: "${model.split}", objective: "${model.em}", repeat: 2, epochs: 2}
  habits:
    change: {_target_: seqmodels.stages.pronunciation_probs.estimate_pronunciation_probs}
  adapted_mixtures: {change: "${model.split}", objective: "${model.em}", repeat: 2, epochs: 3}
