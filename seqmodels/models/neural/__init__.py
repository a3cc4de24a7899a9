"""Neural acoustic models that are trained on whole utterances, by lattice-free MMI or CTC.

- emission.py: the equations, and the output layer.
- tdnn.py and conformer.py: two encoders, which both begin with subsampling.py.
- transformer.py: the encoder of `english`, which whisper.py starts from Whisper's weights.
- stages.py: the step that creates the network and its topology.
- loss.py: lattice-free MMI as a loss function for a user's own training loop.

The training config is conf/model/neural.yaml, and the encoders' are in conf/model/encoder/.
"""
