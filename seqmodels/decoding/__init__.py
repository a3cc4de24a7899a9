"""Decoding: search, forced alignment, speaker adaptation, pronunciation and error rates."""
