"""Run a recipe: plan its stages, train each one, and report the results."""
