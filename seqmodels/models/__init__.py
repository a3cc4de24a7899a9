"""The models, in one package for each paper.

The packages use the same file names:

- emission.py: the paper's equations, and the class that scores frames.
- graph.py: the model's own topology, if it does not use the HMM's.
- objective.py: the model's own training objective, if it has one.
- stages.py: the functions that its recipe in conf/model/ calls to set up each training stage.
- arrays.py: the form of the model that fits NumPy arrays, tensors and pandas objects.

Shapes use B for the batch, T for frames, D for features, and U for the columns of the score matrix
(Kaldi's pdf-ids).
"""
