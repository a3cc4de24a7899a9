# Trains model=neural for streaming: with causal features, a network that looks 0.2 s ahead, and no
# speaker adaptation. The network is in seqmodels/models/neural/tdnn.py.
defaults:
  - neural
  - _self_

name: streaming_neural
front_end:
  analysis:
    _target_: seqmodels.features.causal.CausalFilterBank
  normalise: running
  prior_frames: 60
encoder:
  layers_ahead: 4 # each looks 30 ms further ahead; up to 7 can stream
stages:
  network:
    change: {speaker_share: 0.0}
