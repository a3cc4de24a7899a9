# Trains a speaker-adapted GMM-HMM for forced alignment. The model is in
# seqmodels/models/hmm/stages.py, and the cutting of long recordings in
# seqmodels/models/aligner/stages.py. It trains on every split of the corpus, and decodes nothing.
# With init_from=english, or from `start_from`, only the stage `map` is left to run. hmm.yaml explains
# the keys that the two recipes share.
name: aligner
start_from: multilingual # for any language but English; null trains from scratch
units: auto # words, phones, letters or auto
word_states: 13
phone_states: 3
silence: true
stress: true
stand_in: true
decode: false # skip tuning and testing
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
# Cuts long recordings again, with the model trained so far.
recut: {_target_: seqmodels.models.aligner.stages.segment_with_model}

stages:
  flat:
    cut: {_target_: seqmodels.models.aligner.stages.segment_uniformly} # cuts long recordings into even pieces
    change: {_target_: seqmodels.models.hmm.stages.flat_start}
    # A piece's first and last words are uncertain.
    supervision: {_target_: seqmodels.models.aligner.stages.approximate_transcripts}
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
  adapt: # speaker-adaptive training (fMLLR)
    change: {_target_: seqmodels.models.hmm.transforms.adapt_speakers, speech_only: true}
    objective: ${model.em}
    epochs: 2
  adapted_mixtures:
    change: ${model.split}
    objective: ${model.em}
    epochs: 3
  map: # MAP adaptation of the means; the old mean counts as prior_frames frames
    cut: ${model.recut}
    objective: {_target_: seqmodels.objectives.map.MAP, prior_frames: 20}
    epochs: 1
