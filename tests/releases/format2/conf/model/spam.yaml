defaults:
  - hmm
  # While these two are equal, the networks hear the HMM's speaker-adapted features.
  - /features@front_end: j_rasta
  - /features@adapted_in_place_of: j_rasta
  - _self_

name: spam
mmi: never
units: phones
shared: # a first layer for both networks; null gives each the window itself
  _target_: seqmodels.models.spam.stages.add_shared_layer
  width: 256
  hop: 0.03 # seconds, at most; it makes avents a larger share of the frames
  input_noise: 0.5
network: # the detector and the classifier each have one
  _target_: seqmodels.emissions.network.MLP
  hidden: [128]
  activation: relu
  dropout: 0.0
  input_noise: 0.0
durations: 3 # bins of the time since the previous avent; 1 is the classic form
previous: none # the previous avent's class, from `classes`
classes:
  none: null
  attributes:
    _target_: seqmodels.models.spam.stages.classes_by_attributes
    non_continuants: [P, B, T, D, K, G, CH, JH, M, "N", NG]
    vowels: [AA, AE, AH, AO, AW, AX, AY, EH, ER, EY, IH, IX, IY, OW, OY, UH, UW]
  k_means:
    _target_: seqmodels.models.spam.stages.classes_by_k_means
    k: 3
    start_class: true
spread: 1 # soft targets: frames on each side of an avent
negatives: 0.0 # the weight of examples with a wrong duration or class
augment: # `alone` copies teach it to do without knowing the speaker
  - {speed: 0.9, alone: true}
  - {speed: 1.1, alone: true}

stages:
  avents:
    change:
      _target_: seqmodels.models.spam.stages.add_avents
      network: ${model.network}
      front_end: ${model.front_end}
      durations: ${model.durations}
      classes: ${model.classes.${model.previous}}
      min_count: 5
      context: 4
      stride: 3
      prior_scale: 0.4
      lm_weight: 0.7
      shared: ${model.shared}
      adapted_in_place_of: ${model.adapted_in_place_of}
    supervision:
      _target_: seqmodels.models.spam.stages.avent_targets
      spread: ${model.spread}
      negatives: ${model.negatives}
    objective:
      _target_: seqmodels.objectives.frames.CrossEntropy
      learning_rate: 0.003
      weight_decay: 0.05
    augment: ${model.augment}
    batch_frames: 2000
    min_batches: 100
    pool: 16
    epochs: 3
    keep: last
  sequences: # the avents may now fall anywhere
    objective:
      _target_: seqmodels.models.spam.objective.TranscriptProbability
      learning_rate: 0.001
      weight_decay: 0.05
    augment: ${model.augment}
    batch_frames: 2000
    min_batches: 100
    pool: 16
    epochs: 3
