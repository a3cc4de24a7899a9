defaults: [hmm, _self_]

name: mpc
report: [adapted_mixtures] # the HMM that the MPC starts from
stages:
  metrics:
    change:
      _target_: seqmodels.training.mpc.add_metrics
      tangents: spacetime # or space, or time
      sharpness: 1.0
      prior_frames: 100
    objective: {_target_: seqmodels.objectives.em.EM, viterbi: true}
    epochs: 4
