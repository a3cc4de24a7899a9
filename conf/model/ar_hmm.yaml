# Trains an autoregressive HMM: the stages of hmm.yaml, and then a regression of each frame on
# earlier frames. The model is in seqmodels/models/ar_hmm/emission.py. A last stage of MMI comes from
# conf/objective/mmi.yaml. `dry_run=true` prints all the stages that a corpus gets.
defaults: [hmm, _self_]

name: ar_hmm
report: [adapted_mixtures] # also test the HMM that the AR model starts from
links: # regression on the past of all features; the MMI stage adds and trains it
  _target_: seqmodels.models.ar_hmm.stages.add_links
  lags: [2, 6, 10] # the earlier frames that are used
  n_inputs: 64 # the size that they are projected to
  dropout: 0.3 # on that projection, in training
  min_frames: 500000 # with less training speech (about 80 minutes), no links are added
stages:
  ar:
    change:
      _target_: seqmodels.models.ar_hmm.stages.add_autoregression
      lags: auto # a list, an order, or auto: two lags beyond a frame's own window of audio
      skip_spliced: true # after LDA, count given lags from beyond the splicing window
      sharing: state # one set of coefficients for each component, each state, or all
      ridge: 1000 # weight, in frames, of a prior that shrinks the coefficients toward zero
      trajectory_order: 3 # order of a second regression, used only for generation
    objective:
      _target_: seqmodels.objectives.em.EM
      beam: ${model.em.beam}
    epochs: 3
