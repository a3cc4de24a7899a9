"""Dynamic time warping (DTW): recognition by the distance to stored templates.

- emission.py: the equations, and the distances from frames to template frames.
- graph.py: the topology of one-pass connected-word DTW.
- posteriors.py: posteriorgram features, which can be warped in place of cepstra.
- stages.py: the selection of templates from the training speech.
- arrays.py: DTW, soft-DTW and a nearest-template model for arrays.
- search.py: subsequence DTW.

The recipe is conf/model/dtw.yaml.
"""
