"""Multiple-observable maximum-likelihood continuity mapping (MO-MALCOM).

- emission.py: the equations, the continuity map, and the recogniser's frame scores.
- stream.py: the posterior of a code or a label, given a position in the map.
- codebook.py: vector quantisation of frames.
- search.py: the search for the most likely smooth path, and that path's gradient.
- objective.py: training by alternating optimisation.
- stages.py: the steps that create the map and refit the states.
- overlaps.py: Hogden and Valdez's measure of how well the map separates phones.
- arrays.py: `MALCOM`, which is fitted directly to NumPy arrays or DataFrames.

The training configs are conf/model/malcom.yaml and malcom_paper.yaml.
"""
