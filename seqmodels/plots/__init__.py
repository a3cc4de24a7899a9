"""Pictures of models and their results. Each function returns matplotlib axes."""
