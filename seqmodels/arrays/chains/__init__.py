"""The hidden chain of `HMM`, assembled from a start, transitions, durations and an end."""
