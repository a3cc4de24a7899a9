"""Building blocks of multi-stage training: `Stage`, its data, and steps that models share."""
