"""From scores to words: search, alignment, confidence and scoring."""
