"""Convert users' arrays and DataFrames to padded tensors, and check them."""
