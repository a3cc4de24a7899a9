"""Speaker adaptation: fMLLR, mean offsets and batch-norm statistics."""
