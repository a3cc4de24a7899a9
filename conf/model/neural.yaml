defaults:
  - hmm
  - /features@front_end: fbank # the network's; the teacher keeps `features`
  - _self_
  - override encoder: tdnn

name: neural
mmi: never
units: phones
late_encoder: true # the stage `network` adds it, so the Gaussian teacher has none
phone_states: 3 # the teacher's, whatever the encoder's frame rate
n_components: null # the output layer reads all of a frozen pretrained layer
precision: auto # bf16-mixed on a device that is faster with it

stages:
  lda: null # small triphones are teacher enough
  lda_mixtures: null
  adapt: null
  retied: null
  retied_mixtures: null
  readapt: null
  adapted_mixtures: null
  network:
    change:
      _target_: seqmodels.models.neural.stages.add_network
      features: ${model.front_end}
      encoder: ${model.encoder}
      topology: tied_biphones
      budget: 1.0 # there are at most budget * sqrt(frames) columns
      speaker_share: 0.8 # how far recognition moves the batch norms to a speaker
    supervision:
      _target_: seqmodels.stages.denominators.unit_competitors
      order: 3
      timed: true # the transcript's units stay near the teacher's
    objective:
      _target_: seqmodels.objectives.lattice_free.LatticeFreeMMI
      learning_rate: 0.003
      weight_decay: 0.3
      rates:
        encoder: ${oc.select:model.encoder_rate,1.0}
    perturb:
      _target_: seqmodels.features.perturbation.Perturbation
      speed: 0.1
      warp: 0.07
      volume: 3.0 # dB
      noisy: 0.2
      band_masks: 2
      hidden: 0.12
    batch_frames: 13000
    min_batches: 60
    pool: 1000
    epochs: 34
    average: 3
