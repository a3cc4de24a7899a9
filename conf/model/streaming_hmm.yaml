# Trains model=hmm for streaming: with causal features, and without speaker adaptation. The model is
# in seqmodels/models/hmm/stages.py.
defaults:
  - hmm
  - override /features@_global_.features: causal_mfcc
  - _self_

name: streaming_hmm
stages:
  adapt: null
  readapt: null
