defaults: [hmm, _self_]

name: mpc
mmi: [phones, few_words] # it learns Phi, the metrics and the rates
n_components: 40 # of a frozen pretrained layer, which this model reads without LDA
report: [adapted_mixtures] # the HMM that the MPC starts from
stages:
  metrics:
    change:
      _target_: seqmodels.models.mpc.stages.add_metrics
      tangents: spacetime # or space, or time
      sharpness: 0.15 # the factor on the log densities in Phi; the paper has 1
      leave_cost: 2.0 # nats for each state that is left; the paper has 0
      prior_frames: 100
    objective: {_target_: seqmodels.objectives.em.EM, viterbi: true}
    epochs: 6
