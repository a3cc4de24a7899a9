# Causal log energies in Whisper's 80 mel bands, for a network that starts from its weights.
analysis:
  _target_: seqmodels.models.neural.whisper.WhisperFilterBank
  sample_rate: 16000
streams: [static]
normalise: corpus # no statistics of the clip or the speaker
