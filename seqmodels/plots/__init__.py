"""Plots of models and their results.

Each function draws on the Matplotlib axes `ax`, or on a new figure, and returns the axes.
"""

from seqmodels.plots.diagnostics import (
    covariate_effects,
    dwell_times,
    pseudo_residuals,
    regressor_effects,
    state_densities,
)
from seqmodels.plots.geometry import arc_lengths, continuity_map, dtw_path, trajectories
from seqmodels.plots.results import confusions, training_curves
from seqmodels.plots.series import regimes
from seqmodels.plots.speech import alignment, avents, posteriorgram
from seqmodels.plots.structure import graph

__all__ = [
    "alignment",
    "arc_lengths",
    "avents",
    "confusions",
    "continuity_map",
    "covariate_effects",
    "dtw_path",
    "dwell_times",
    "graph",
    "posteriorgram",
    "pseudo_residuals",
    "regimes",
    "regressor_effects",
    "state_densities",
    "training_curves",
    "trajectories",
]
