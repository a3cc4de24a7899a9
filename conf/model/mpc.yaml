# Trains Markov processes on curves (MPC): the stages of hmm.yaml, and then a metric for each state
# that measures arc length. The model is in seqmodels/models/mpc/emission.py.
defaults: [hmm, _self_]

name: mpc
mmi: [phones, few_words] # MMI trains the conformal factor Phi, the metrics and the rates
n_components: 40 # PCA size for a frozen pretrained encoder
report: [adapted_mixtures] # also test the HMM that the MPC starts from
stages:
  # With thousands of states, it is too slow to compute Phi for every frame in each epoch. So MMI
  # trains the HMM's densities first, and the metrics are estimated once, from their alignments.
  hmm_mmi:
    when: much_speech
    supervision: {_target_: seqmodels.stages.denominators.mmi_supervision}
    objective: ${oc.select:model.stages.mmi.objective,${model.em}}
    slower: {much_speech: 0.3}
    batch_frames: 8000
    pool: 16
    epochs: ${oc.select:model.stages.mmi.epochs,0} # none under objective=em
    keep: loss
  shrunk_metrics:
    when: much_speech
    change:
      _target_: seqmodels.models.mpc.stages.add_metrics
      start: alignment
      sharpness: 0.3
      time_weight: 0.85 # shrinks the metrics toward one that measures only time; the paper has 0
  metrics:
    when: little_speech
    change:
      _target_: seqmodels.models.mpc.stages.add_metrics
      tangents: spacetime # arc length is measured in space, time, or spacetime
      sharpness: 0.15 # the factor on the log densities in Phi; the paper has 1
      leave_cost: 2.0 # nats for leaving a state; the paper has 0
      prior_frames: 100 # weight of the present metric in each update; the paper has 0
    objective: {_target_: seqmodels.objectives.em.EM, viterbi: true}
    epochs: 6
