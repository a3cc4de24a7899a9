# @package model
encoder:
  _target_: seqmodels.features.wav2vec2.pretrained
  name: facebook/wav2vec2-base-960h # on the hub, or a folder; also HuBERT, WavLM and their kin
  layer: 6 # null is the last
  padding: 0.3 # seconds of silence around each clip; the network never heard trimmed words
  frozen: true # false lets stages that train by gradient fine-tune the transformer
  n_components: ${oc.select:model.n_components,256} # of a frozen layer; null keeps it whole
phone_states: 2 # a frame lasts 20 ms
encoder_rate: 0.02 # of model=neural's learning rate; a full one would undo the pretraining
stages:
  lda: # for whole words too: what varies most in a layer is not what tells states apart
    when: no_encoder
    change: {context: 0} # its frames have seen their neighbours
