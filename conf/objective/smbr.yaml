# @package model.stages
# End any recipe with MMI, and then a stage of state-level minimum Bayes risk (sMBR) training. The
# objective is in seqmodels/objectives/smbr.py.
defaults: [mmi, _self_]

smbr:
  supervision:
    _target_: seqmodels.stages.denominators.smbr_supervision
    level: auto # the denominator: grammar, words, lattices, units or auto
  objective:
    _target_: seqmodels.objectives.smbr.SMBR
    acoustic_scale: 0.05 # factor on frame scores and transitions
    lattice_scale: 0.025 # replaces it for lattices
    one_silence_class: true # any silence state is right where the alignment has silence
    learning_rate: 0.003
    # Factors on the learning rate, by parameter name; 0 freezes.
    rates: {encoder: 0.1, network: 0.006, coefficients: 0.1, links: 0.15}
  slower: {much_speech: 0.3} # factor on the learning rate under that condition
  batch_frames: 8000 # frames in a batch
  min_batches: 20 # a small corpus gets smaller batches, so that an epoch has this many
  pool: 16 # sort the clips of this many batches by length together, to save padding
  epochs: 2
  keep: loss # keep the epoch with the lowest validation loss
