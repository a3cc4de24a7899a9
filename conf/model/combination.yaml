# Combines trained recognisers by rescoring their N-best lists, with weights fitted on validation
# speech. With a large grammar, members that differ only in their emissions are decoded jointly. The
# models are in seqmodels/recogniser/combination.py and seqmodels/emissions/product.py.
defaults: [hmm, _self_]

name: combination
mmi: never
# Checkpoints, such as '[runs/a/model.ckpt,runs/b/model.ckpt]'; the first does alignment.
members: ???
n_best: 10 # hypotheses from each member

stages: # the members are trained already
  flat: null
  mixtures: null
  more_mixtures: null
  triphones: null
  triphone_mixtures: null
  lda: null
  lda_mixtures: null
  adapt: null
  retied: null
  retied_mixtures: null
  habits: null
  readapt: null
  adapted_mixtures: null
  combine:
    change:
      _target_: seqmodels.stages.combination.combine
      members: ${model.members}
      n_best: ${model.n_best}
      trust: ${trust}
