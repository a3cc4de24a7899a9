# Trains a hybrid HMM/neural network: the stages of hmm.yaml, and then a frame classifier on that
# HMM's alignments. The model is in seqmodels/models/hybrid/emission.py.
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
soft_targets: false # train on the HMM's state posteriors, not on its best path
augment: # extra copies of the training speech; `alone` treats each clip as its own speaker
  - {speed: 0.87, alone: true}
  - {speed: 1.15, alone: true}
  - {noise: white, snr: 15.0}

stages:
  network:
    change:
      _target_: seqmodels.models.hybrid.stages.add_network
      network: ${model.network}
      front_end: ${model.front_end}
      outputs: states # one output for each of the states, or each of the units
      context: 4 # input frames on each side of the current one
      stride: 3 # their spacing, in frames
      prior_scale: 1.0 # posteriors are divided by the priors to this power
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
