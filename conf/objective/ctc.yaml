# @package model.stages
# For model=neural: train with CTC, on phones, or on letters with model.units=letters.
defaults: [flat_mmi, _self_]

network:
  change: {topology: ctc}
  supervision: null # CTC needs only the transcripts
  objective:
    _target_: seqmodels.objectives.ctc.CTCLikelihood
