# Trains a deep network with lattice-free MMI, after a small triphone GMM-HMM (the teacher) that
# supplies its tied states and alignments. The model is in seqmodels/models/neural/: stages.py
# builds it, and emission.py is its output layer.
defaults:
  - hmm
  - /features@front_end: fbank # the network's features; the teacher uses `features`
  - _self_
  - override encoder: tdnn

name: neural
mmi: never
units: phones
late_encoder: true # the stage `network` adds the encoder, so the teacher has none
phone_states: 3 # of the teacher, whatever the encoder's frame rate
n_components: null # no PCA for a frozen pretrained encoder
precision: auto # bf16-mixed on a device that is faster with it

stages:
  lda: null # the teacher needs no LDA or adaptation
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
      topology: tied_biphones # tied_biphones, common_biphones or ctc
      budget: 1.0 # there are at most budget * sqrt(frames) outputs
      speaker_share: 0.8 # weight of a test speaker's own batch-norm statistics
    supervision:
      _target_: seqmodels.stages.denominators.lattice_free_supervision
      order: 3 # of the unit n-gram in the denominator
      timed: true # constrain the numerator to stay near the teacher's alignment
    objective:
      _target_: seqmodels.objectives.lattice_free.LatticeFreeMMI
      learning_rate: 0.003
      weight_decay: 0.3
      rates: # factors on the learning rate, by parameter name
        encoder: ${oc.select:model.encoder_rate,1.0}
    perturb: # random augmentation of each batch
      _target_: seqmodels.features.perturbation.Perturbation
      speed: 0.1 # the largest relative change in speed
      warp: 0.07 # the largest relative warping of frequencies
      volume: 3.0 # the largest change in level, in dB
      noisy: 0.2 # the fraction of clips that get noise
      band_masks: 2 # SpecAugment's frequency masks
      hidden: 0.12 # the fraction of time that is masked
    batch_frames: 13000
    min_batches: 60
    pool: 1000 # sort the clips of this many batches by length together, to save padding
    epochs: 34
    average: 3 # end with the mean weights of this many final epochs
