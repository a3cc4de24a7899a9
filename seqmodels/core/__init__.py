"""The base model classes, for speech and for other sequences: frame scoring plus HMM inference."""
