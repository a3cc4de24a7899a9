# @package model
# A pretrained wav2vec 2.0 encoder, in seqmodels/features/wav2vec2.py.
encoder:
  _target_: seqmodels.features.wav2vec2.pretrained
  name: facebook/wav2vec2-base-960h # a Hugging Face name or a folder; HuBERT and WavLM also work
  layer: 6 # the transformer layer whose output is used; null is the last
  padding: 0.3 # seconds of silence added around each clip, since pretraining had no trimmed words
  frozen: true # false fine-tunes the transformer in stages that train by gradient
  n_components: ${oc.select:model.n_components,256} # PCA size for a frozen layer; null keeps all
phone_states: 2 # a frame lasts 20 ms
# Factor on model=neural's learning rate; the full rate would undo the pretraining.
encoder_rate: 0.02
stages:
  lda: # also for whole words, since a layer's largest variance is not what separates states
    when: no_encoder # a frozen network counts as features, not as an encoder
    change: {context: 0} # no splicing, since the frames already include context
