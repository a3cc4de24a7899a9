"""Dynamic time warping (DTW): recognition by the distance to stored templates.

- emission.py: the equations, and the distances from frames to template frames.
- graph.py: the topology of one-pass connected-word DTW.
- posteriors.py: posteriorgram features, which can be warped in place of cepstra.
- stages.py: the selection of templates from the training speech.
- pairwise.py: DTW and soft-DTW between pairs of sequences.
- arrays.py: `DTW`, a nearest-template model that is fitted to NumPy arrays or DataFrames.
- search.py: subsequence DTW.

The training config is conf/model/dtw.yaml.
"""
