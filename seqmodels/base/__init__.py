"""General utilities for all other packages: errors, progress, devices, files and serialisation."""
