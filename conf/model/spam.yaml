# Trains SPAM (stochastic perceptual auditory-event-based model), whose networks detect and classify
# avents: the onsets of phones, labelled by the phones on each side. An HMM supplies the first
# targets. The model is in seqmodels/models/spam/emission.py and graph.py.
defaults:
  - hmm
  # While these two are equal, the networks use the HMM's speaker-adapted features instead.
  - /features@front_end: j_rasta
  - /features@adapted_in_place_of: j_rasta
  - _self_

name: spam
mmi: never
units: phones
shared: # a first layer shared by both networks; null feeds each the window of features
  _target_: seqmodels.models.spam.stages.add_shared_layer
  width: 256
  hop: 0.03 # the most seconds between its frames; longer makes avents a larger share of frames
  input_noise: 0.5 # standard deviation of the noise added to the inputs in training
network: # the avent detector and the avent classifier each have one
  _target_: seqmodels.emissions.network.MLP
  hidden: [128]
  activation: relu
  dropout: 0.0
  input_noise: 0.0
durations: 3 # bins for the time since the previous avent; 1 is classic SPAM
previous: none # condition on the previous avent's class: a key of `classes`
classes:
  none: null
  attributes: # four classes, by whether each of the two phones is a continuant
    _target_: seqmodels.models.spam.stages.classes_by_attributes
    non_continuants: [P, B, T, D, K, G, CH, JH, M, "N", NG]
    vowels: [AA, AE, AH, AO, AW, AX, AY, EH, ER, EY, IH, IX, IY, OW, OY, UH, UW]
  k_means: # clusters of the avents' frames
    _target_: seqmodels.models.spam.stages.classes_by_k_means
    k: 3
    start_class: true # one more class, for the start of an utterance
spread: 1 # soft targets: an avent may be this many frames early or late
negatives: 0.0 # the weight of negative examples, which have a wrong duration or class
augment: # extra copies of the training speech; `alone` treats each clip as its own speaker
  - {speed: 0.9, alone: true}
  - {speed: 1.1, alone: true}
tdnn: # for continuous speech, a deeper encoder in place of `shared`
  _target_: seqmodels.models.spam.stages.add_shared_layer
  width: 256
  hop: 0.03
  input_noise: 0.4
  layers: 5 # factored TDNN layers, as in model=neural
  bottleneck: 64
  dropout: 0.1

# Isolated words get the stages `avents` and `sequences`, and continuous speech those that replace
# them. Overriding a key that only a replaced stage uses, such as model.durations, brings it back.
stages:
  tied_avents: &tied_avents # tied avents and a TDNN, trained on the HMM's phone boundaries
    when: continuous
    replaces: [avents]
    change:
      _target_: seqmodels.models.spam.stages.add_avents
      network: ${model.network}
      front_end: ${model.front_end}
      durations: 1 # each further bin runs the detector and the classifier again
      budget: 0.4 # decision trees tie the avents into at most budget * sqrt(frames)
      context: 4
      stride: 3
      prior_scale: 0.4
      lm_weight: 0.9
      beam: 11.0 # for a large grammar
      shared: ${model.tdnn}
      adapted_in_place_of: ${model.adapted_in_place_of}
    supervision:
      _target_: seqmodels.models.spam.stages.avent_targets
      spread: ${model.spread}
    objective:
      _target_: seqmodels.models.spam.objective.AventCrossEntropy
      learning_rate: 0.003
      weight_decay: 0.3
    augment: ${model.augment}
    batch_frames: 5000
    min_batches: 100
    pool: 1000
    epochs: 1
  long_tied_avents: # hours of speech need no extra copies
    <<: *tied_avents
    when: [continuous, much_speech]
    replaces: [avents, tied_avents]
    augment: []
  avents: # train on the HMM's phone boundaries
    change:
      _target_: seqmodels.models.spam.stages.add_avents
      network: ${model.network}
      front_end: ${model.front_end}
      durations: ${model.durations}
      classes: ${model.classes.${model.previous}}
      min_count: 5 # examples that a pair of phones needs for its own avent
      context: 4 # input frames on each side of the current one
      stride: 3 # their spacing, in frames
      prior_scale: 0.4 # posteriors are divided by the priors to this power
      lm_weight: 0.7 # where tuning of the language-model weight starts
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
  lattice_free: &lattice_free # lattice-free MMI
    when: continuous
    replaces: [sequences]
    supervision:
      _target_: seqmodels.stages.denominators.lattice_free_supervision
      order: 2 # of the phone n-gram in the denominator
    objective:
      _target_: seqmodels.models.spam.objective.AventMMI
      smoothing: 0.1 # the weight of an added CTC-like term
      learning_rate: 0.003
      weight_decay: 0.3
    augment: ${model.augment}
    perturb: # random changes of tempo, and masks
      _target_: seqmodels.features.perturbation.Perturbation
    batch_frames: 5000
    min_batches: 100
    pool: 1000
    epochs: 7
  long_lattice_free: # no extra copies, and fewer masks
    <<: *lattice_free
    when: [continuous, much_speech]
    replaces: [sequences, lattice_free]
    augment: []
    perturb:
      _target_: seqmodels.features.perturbation.Perturbation
      band_masks: 0
      hidden: 0.03
  sequences: # train on whole transcripts, summing over all positions of the avents
    objective:
      _target_: seqmodels.models.spam.objective.TranscriptProbability
      learning_rate: 0.001
      weight_decay: 0.05
    augment: ${model.augment}
    batch_frames: 2000
    min_batches: 100
    pool: 16
    epochs: 3
