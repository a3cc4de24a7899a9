"""Training: the Lightning module and data module, the config, and the code that runs a recipe."""
