# Trains the network of the English recogniser that comes with the package: a streaming transformer
# that starts from whisper-tiny's encoder. neural.yaml explains the keys. scripts/english_corpus.py
# builds its corpus, and scripts/pack_english.py joins it to the model of english.yaml.
defaults:
  - _self_
  - encoder: transformer
  - override /features@_global_.features: whisper_fbank

name: english_network
units: phones
stress: true
stand_in: true
decode: false # scripts/pack_english.py tunes it, with the n-gram that is shipped
late_encoder: true
emission: {_target_: seqmodels.emissions.gaussian.mixture.GaussianMixture} # a placeholder

stages:
  network:
    change:
      _target_: seqmodels.models.neural.stages.add_network
      features:
        analysis: ${features.analysis}
        streams: ${features.streams}
        normalise: ${features.normalise}
        extends_bandwidth: false # the network learns from narrow-band speech as it is
      encoder: ${model.encoder}
      whisper: openai/whisper-tiny
      topology: common_biphones
      max_states: 900
    supervision:
      _target_: seqmodels.stages.denominators.lattice_free_supervision
      timed: corpus # constrain the numerator to stay near the corpus's phone times
    objective:
      _target_: seqmodels.objectives.lattice_free.LatticeFreeMMI
      learning_rate: 0.0006
      weight_decay: 0.05
      rates: {emission: 5.0, distance_bias: 50.0}
    perturb:
      _target_: seqmodels.features.perturbation.Perturbation
      warp: 0.05
      noisy: 0.0 # the corpus has noisy copies
      band_width: 0.12
      hidden: 0.04
    batch_frames: 12000
    pool: 1000
    epochs: 2
