# An HMM for alignment alone. It trains on all of a corpus, whose recordings may be long, and it
# decodes nothing. With init_from, the stages that the checkpoint has been through are skipped.
# For `english` that leaves `map`, which moves the means toward the corpus.
name: aligner
units: auto # words, phones or letters
word_states: 13
phone_states: 3
silence: true
stress: true
stand_in: true
decode: false
mmi: never
emission:
  _target_: seqmodels.emissions.gaussian.mixture.GaussianMixture
  covariance: diag
  variance_floor: 0.1
em:
  _target_: seqmodels.objectives.em.EM
  beam: 80.0
split:
  _target_: seqmodels.models.hmm.stages.split_mixtures
  frames_per_gaussian: 50
  max_components: 16
  budget: 10
recut: {_target_: seqmodels.models.aligner.stages.by_model}

stages:
  flat:
    cut: {_target_: seqmodels.models.aligner.stages.evenly}
    change: {_target_: seqmodels.models.hmm.stages.flat_start}
    supervision: {_target_: seqmodels.models.aligner.stages.vague_transcripts}
    shortest: 3600
    epochs: 12
  mixtures:
    cut: ${model.recut}
    change: ${model.split}
    objective: ${model.em}
    repeat: 2
    epochs: 4
  triphones:
    when: phones
    cut: ${model.recut}
    change: {_target_: seqmodels.models.hmm.tying.tie_states, frames_per_state: 500, budget: 2}
    objective: ${model.em}
    epochs: 2
  triphone_mixtures:
    when: phones
    change: ${model.split}
    objective: ${model.em}
    repeat: 2
    epochs: 2
  adapt:
    change: {_target_: seqmodels.models.hmm.transforms.adapt_speakers, speech_only: true}
    objective: ${model.em}
    epochs: 2
  adapted_mixtures:
    change: ${model.split}
    objective: ${model.em}
    epochs: 3
  map:
    cut: ${model.recut}
    objective: {_target_: seqmodels.objectives.map.MAP, prior_frames: 20}
    epochs: 1
