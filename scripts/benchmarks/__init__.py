"""The sections of scripts/benchmark.py, whose docstring describes the method."""
