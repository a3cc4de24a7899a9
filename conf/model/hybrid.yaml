# Trains a hybrid HMM/neural network: the stages of hmm.yaml, and then a frame classifier on that
# HMM's alignments. The model is in seqmodels/models/hybrid/emission.py.
#
# With much speech, the stages `large_network` and `large_realign` replace `network` and `realign`,
# unless the command line overrides one of those two, `model.network` or `model.augment`.
defaults: [hmm, _self_]

name: hybrid
mmi: never
report: [adapted_mixtures] # also test the HMM whose alignments the network learns from
front_end: null # the network's features; null keeps the HMM's speaker-adapted ones
network: # any nn.Module that is built from (n_inputs, n_outputs) and these keys
  _target_: seqmodels.emissions.network.MLP
  hidden: [256, 256]
  activation: relu
  dropout: 0.0
  input_noise: 0.8 # standard deviation of the noise added to the inputs in training
large_network: # the same, for the stage of that name
  _target_: seqmodels.models.hybrid.residual.ResidualMLP
  width: 160 # between the blocks
  hidden: 512 # ReLUs in each block
  blocks: 4
  rank: 96 # of the output layer
  input_noise: 0.5
soft_targets: false # train on the HMM's state posteriors, not on its best path
augment: # extra copies of the training speech; `alone` treats each clip as its own speaker
  - {speed: 0.87, alone: true}
  - {speed: 1.15, alone: true}
  - {noise: white, snr: 15.0}

stages:
  large_network:
    when: [much_speech, no_encoder]
    replaces: [network, realign]
    change:
      _target_: seqmodels.models.hybrid.stages.add_network
      network: ${model.large_network}
      front_end: ${model.front_end}
      context: 5
      stride: 3
      prior_scale: 1.0
      offset_scale: 0.75 # weight of the speaker's offsets from the HMM's means
      lm_weight: 10.0 # where tuning starts
    supervision: &targets
      _target_: seqmodels.stages.supervision.state_targets
      soft: ${model.soft_targets}
    objective:
      _target_: seqmodels.objectives.frames.SubsampledCrossEntropy
      learning_rate: 0.015
      weight_decay: 0.1
      every: 8 # an epoch uses one frame in this many
    perturb: # only a random change of tempo
      _target_: seqmodels.features.perturbation.Perturbation
      speed: 0.1
      band_masks: 0
      hidden: 0.0
    batch_frames: 16000
    min_batches: 100
    epochs: 14
  large_realign: # train further on the network's own alignments, with stronger augmentation
    when: [much_speech, no_encoder]
    replaces: [network, realign]
    supervision: *targets
    objective:
      _target_: seqmodels.objectives.frames.SubsampledCrossEntropy
      learning_rate: 0.01
      weight_decay: 0.2
      every: 8
    perturb:
      _target_: seqmodels.features.perturbation.Perturbation
      speed: 0.15
      band_masks: 0
      hidden: 0.0
      affine: 0.25 # the size of each clip's random affine transform
      jitter: 0.4 # standard deviation of the noise added to the features
    batch_frames: 16000
    min_batches: 100
    epochs: 18
  network:
    change:
      _target_: seqmodels.models.hybrid.stages.add_network
      network: ${model.network}
      front_end: ${model.front_end}
      outputs: states # one output for each of the states, or each of the units
      context: 4 # input frames on each side of the current one
      stride: 3 # their spacing, in frames
      prior_scale: 1.0 # posteriors are divided by the priors to this power
    supervision: *targets
    objective:
      _target_: seqmodels.objectives.frames.CrossEntropy
      learning_rate: 0.002
      weight_decay: 0.05
    augment: ${model.augment}
    batch_frames: 2000
    min_batches: 100
    epochs: 3
  realign: # train further on the network's own alignments
    supervision: *targets
    objective:
      _target_: seqmodels.objectives.frames.CrossEntropy
      learning_rate: 0.0005
      weight_decay: 0.05
    augment: ${model.augment}
    batch_frames: 2000
    min_batches: 100
    epochs: 2
