# @package model.stages
# Ends any recipe with a stage of maximum mutual information.
mmi:
  change: ${oc.select:model.links,null}
  supervision:
    _target_: seqmodels.stages.denominators.competitors
    level: auto
  objective:
    _target_: seqmodels.objectives.mmi.MMI
    acoustic_scale: 0.05
    lattice_scale: 0.025 # on its own training speech, a large model has few close rivals
    smoothing: 0.0
    learning_rate: 0.01
    rates: {encoder: 0.1, network: 0.006, coefficients: 0.1, links: 0.15}
  slower: {much_speech: 0.3} # it takes many more steps, and has many more Gaussians to overfit
  batch_frames: 8000
  min_batches: 20
  pool: 16
  epochs: 3
  keep: loss
  patience: 2
