"""A differentiable zoo of the sequence models behind speech recognition."""
