"""The non-Gaussian output distributions that `HMM(emission=...)` accepts by name.

To add one, write a file in this package and list its class in `registry.py`.
"""
