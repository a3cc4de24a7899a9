"""A picture of a small graph."""

from collections import defaultdict

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle, FancyArrowPatch

from seqmodels.base.errors import SeqmodelsError
from seqmodels.ops.graph import Graph
from seqmodels.plots.canvas import axes

MAX_ARCS = 400
RADIUS = 0.2


def graph(graph: Graph, ax: Axes | None = None) -> Axes:
    """States by their distance from a start, and arcs named by the columns that they read.

    Start states are green, and final ones have two rings.
    """
    if graph.n_arcs > MAX_ARCS:
        raise SeqmodelsError(
            f"a picture can show {MAX_ARCS} arcs, and this graph has {graph.n_arcs}"
        )
    places = _places(graph)
    width, height = np.ptp(places, axis=0) + 1.5
    ax, columns = axes(ax, min(0.9 * width, 16), min(0.9 * height, 10)), defaultdict(set)
    for source, destination, column in zip(
        graph.source, graph.destination, graph.column, strict=True
    ):
        columns[source, destination].add(int(column))
    for (source, destination), read in columns.items():
        a, b = places[source], places[destination]
        if source == destination:
            a, b = a + RADIUS * np.array([-0.5, 0.87]), a + RADIUS * np.array([0.5, 0.87])
            bend = -1.8
        else:
            step = RADIUS * (b - a) / np.linalg.norm(b - a)
            a, b, bend = a + step, b - step, 0.0 if b[0] - a[0] == 1 else -0.3
        ax.add_patch(
            FancyArrowPatch(
                a,
                b,
                connectionstyle=f"arc3,rad={bend}",
                arrowstyle="-|>",
                mutation_scale=8,
                shrinkA=0,
                shrinkB=0,
                color="0.3",
            )
        )
        x, y = (a + b) / 2 + bend / 2 * np.array([b[1] - a[1], a[0] - b[0]])
        ax.text(
            x,
            y + 0.02,
            ",".join(map(str, sorted(read))),
            color="C0",
            ha="center",
            va="bottom",
            fontsize=8,
        )
    for state, (x, y) in enumerate(places):
        colour = "palegreen" if graph.start[state] > -np.inf else "white"
        for radius in (RADIUS, 0.8 * RADIUS)[: 1 + int(graph.final[state] > -np.inf)]:
            ax.add_patch(Circle((x, y), radius, facecolor=colour, edgecolor="black", zorder=2))
        ax.text(x, y, str(state), ha="center", va="center", fontsize=8)
    (left, bottom), (right, top) = places.min(0) - 0.75, places.max(0) + 0.75
    ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    ax.set_axis_off()
    return ax


def _places(graph: Graph) -> np.ndarray:
    """[S,2]: a column for each number of steps from a start."""
    depth = np.where(graph.start > -np.inf, 0, graph.n_states)
    for _ in range(graph.n_states):
        np.minimum.at(depth, graph.destination, depth[graph.source] + 1)
    depth = np.unique(depth, return_inverse=True)[1]
    rows = [(depth[:state] == depth[state]).sum() for state in range(graph.n_states)]
    return np.stack([depth, (np.bincount(depth)[depth] - 1) / 2 - rows], 1)
