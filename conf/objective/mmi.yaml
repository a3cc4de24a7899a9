# @package model.stages
# Ends any recipe with a stage of maximum mutual information.
mmi:
  supervision:
    _target_: seqmodels.training.competition.competitors
    level: auto
  objective:
    _target_: seqmodels.objectives.mmi.MMI
    acoustic_scale: 0.05
    smoothing: 0.0
    learning_rate: 0.003
    rates: {network: 0.02}
  batch_frames: 8000
  epochs: 4
  keep: loss
  patience: 2
