"""What the scripts that train and measure models share."""
