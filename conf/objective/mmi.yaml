# @package model.stages
# End any recipe with a stage of maximum mutual information (MMI) training. The objective is in
# seqmodels/objectives/mmi.py.
mmi:
  change: ${oc.select:model.links,null} # a set-up step that a recipe may supply, as ar_hmm does
  supervision:
    _target_: seqmodels.stages.denominators.mmi_supervision
    level: auto # the denominator: grammar, words, lattices, units or auto
  objective:
    _target_: seqmodels.objectives.mmi.MMI
    acoustic_scale: 0.05 # factor on frame scores and transitions
    lattice_scale: 0.025 # replaces it for lattices, whose errors on training speech are few
    smoothing: 0.0 # weight of an added maximum-likelihood term
    learning_rate: 0.01
    # Factors on the learning rate, by parameter name; 0 freezes.
    rates: {encoder: 0.1, network: 0.006, coefficients: 0.1, links: 0.15}
  # Factor on the learning rate under that condition, which means many more steps and many more
  # Gaussians to overfit.
  slower: {much_speech: 0.3}
  batch_frames: 8000 # frames in a batch
  min_batches: 20 # a small corpus gets smaller batches, so that an epoch has this many
  pool: 16 # sort the clips of this many batches by length together, to save padding
  epochs: 3
  keep: loss # keep the epoch with the lowest validation loss
  patience: 2 # stop after this many epochs without improvement
