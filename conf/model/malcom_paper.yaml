# Trains MO-MALCOM as in its paper: one stream of codes, one label for each phone, raw posteriors,
# and no normalisation by speaker. The paper does not give its numbers of codes and dimensions. The
# model is in seqmodels/models/malcom/emission.py, and malcom.yaml explains the keys.
defaults: [malcom, _self_]

name: malcom_paper
mmi: never
units: phones
phone_states: 1
stages: # a monophone HMM is enough to label the training frames
  triphones: null
  triphone_mixtures: null
  lda: null
  lda_mixtures: null
  adapt: null
  retied: null
  retied_mixtures: null
  readapt: null
  adapted_mixtures: null
  map:
    change:
      front_end:
        analysis: ${features.analysis}
        normalise: corpus
        streams: [static]
      n_streams: 1
      n_codes: 256
      n_dimensions: 8
      prior_scale: 0.0
      cutoff: 8.0
      n_steps: 8
      lm_weight: 4.0
    shortest: null
    epochs: 2
  refit:
    objective: {learning_rate: 0.02, through_paths: false}
    batch_frames: 2000
    min_batches: 1
    pool: 1
    epochs: 2
  refine: null
