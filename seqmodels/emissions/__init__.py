"""Emission models: modules that give each frame a log score in each state.

`base.py` defines the interface. `gaussian/` has the Gaussian mixture, `families/` the other
distributions, and `network.py` the base of the neural frame classifiers. An emission that only
one model uses is in that model's folder under `seqmodels/models/`.
"""
