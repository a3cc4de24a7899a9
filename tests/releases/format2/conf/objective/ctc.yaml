# @package model.stages
# For model=neural: CTC, on phones or with model.units=letters.
defaults: [flat_mmi, _self_]

network:
  change: {topology: ctc}
  supervision: null
  objective:
    _target_: seqmodels.objectives.ctc.CTCLikelihood
