"""Training of recognisers with Lightning, and the runner of recipes (configs that list stages)."""
