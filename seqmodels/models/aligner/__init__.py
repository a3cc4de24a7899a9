"""Training stages of the forced aligner's recipe."""
