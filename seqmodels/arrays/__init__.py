"""What the models on plain arrays share: checking inputs, starting, fitting, sampling, saving."""
