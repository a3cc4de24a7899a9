defaults: [hmm, _self_]

name: hybrid
mmi: never
report: [adapted_mixtures] # the HMM that teaches the network
front_end: null # null keeps the HMM's speaker-adapted features
network: # any nn.Module that is built from (n_inputs, n_outputs) and these keys
  _target_: seqmodels.emissions.network.MLP
  hidden: [256, 256]
  activation: relu
  dropout: 0.0
  input_noise: 0.8
soft_targets: false
augment: # copies of the training speech; `alone` ones teach it to do without knowing the speaker
  - {speed: 0.87, alone: true}
  - {speed: 1.15, alone: true}
  - {noise: white, snr: 15.0}

stages:
  network:
    change:
      _target_: seqmodels.models.hybrid.stages.add_network
      network: ${model.network}
      front_end: ${model.front_end}
      outputs: states # or units
      context: 4
      stride: 3
      prior_scale: 1.0
    supervision: &targets
      _target_: seqmodels.stages.supervision.state_targets
      soft: ${model.soft_targets}
    objective:
      _target_: seqmodels.objectives.frames.CrossEntropy
      learning_rate: 0.002
      weight_decay: 0.05
    augment: ${model.augment}
    batch_frames: 2000
    min_batches: 100
    epochs: 3
  realign: # the network aligns the speech for itself
    supervision: *targets
    objective:
      _target_: seqmodels.objectives.frames.CrossEntropy
      learning_rate: 0.0005
      weight_decay: 0.05
    augment: ${model.augment}
    batch_frames: 2000
    min_batches: 100
    epochs: 2
