"""The non-Gaussian distributions that an HMM on arrays accepts by name.

To add one, write a file in this package and list its class in `registry.py`.
"""
