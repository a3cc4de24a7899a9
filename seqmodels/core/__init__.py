"""The model that speech and arrays share, which scores frames and sums or maximises over graphs."""
