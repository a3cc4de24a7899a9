# Trains MO-MALCOM as in its paper: one stream of codes, one label for each phone, raw posteriors,
# and no normalisation by speaker. The paper does not give its numbers of codes and dimensions. The
# model is in seqmodels/models/malcom/emission.py, and malcom.yaml explains the keys.
defaults: [malcom, _self_]

name: malcom_paper
mmi: never
units: phones
phone_states: 1
stages:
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
