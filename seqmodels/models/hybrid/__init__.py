"""The hybrid HMM/neural network model, in which a network replaces an HMM's Gaussians.

- emission.py: the equations, and the network's scaled likelihoods.
- residual.py: the default network for hours of speech.
- stages.py: the step that replaces a trained HMM's Gaussians by a network.

The training configs are conf/model/hybrid.yaml and hybrid_paper.yaml.
"""
