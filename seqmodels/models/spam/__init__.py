"""SPAM, the stochastic perceptual auditory-event-based model, which scores the onsets of phones.

- emission.py: the equations, and the networks that detect and classify onsets ("avents").
- graph.py: the topology, which tracks the time since the previous avent.
- shared_layer.py: an optional encoder for both networks.
- tying.py: decision trees that tie the avents.
- objective.py: training on whole sequences, as in CTC or by lattice-free MMI.
- stages.py: the avent inventory and the frame targets, from an HMM's alignments.

The training configs are conf/model/spam.yaml and spam_paper.yaml.
"""
