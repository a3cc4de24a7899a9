"""A drawing of the states and arcs of a small HMM graph."""

from collections import defaultdict

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle, FancyArrowPatch

from seqmodels.base.errors import SeqmodelsError
from seqmodels.ops.graph import Graph
from seqmodels.plots.canvas import get_axes

MAX_ARCS = 400
RADIUS = 0.2  # of a state's circle; neighbouring states are 1 apart
ARROW: dict = {"arrowstyle": "-|>", "mutation_scale": 8, "shrinkA": 0, "shrinkB": 0, "color": "0.3"}
LABEL_STYLE = {"color": "C0", "ha": "center", "va": "bottom", "fontsize": 8}


def graph(graph: Graph, ax: Axes | None = None) -> Axes:
    """Draw a graph's states and arcs, with each arc labelled by its score columns (pdf-ids).

    States are placed from left to right by their distance from a start state. Start states are
    green, and final states have two rings.

    Args:
        graph: A `Graph` with at most 400 arcs.
        ax: The Matplotlib axes to draw on. By default a new figure is created.

    Returns:
        The axes that were drawn on.
    """
    if graph.n_arcs > MAX_ARCS:
        raise SeqmodelsError(f"a plot can show at most {MAX_ARCS} arcs, got {graph.n_arcs}")
    positions = _layout(graph)
    width, height = np.ptp(positions, axis=0) + 1.5
    ax, columns = get_axes(ax, min(0.9 * width, 16), min(0.9 * height, 10)), defaultdict(set)
    for source, destination, column in np.c_[graph.source, graph.destination, graph.column]:
        columns[source, destination].add(int(column))
    for (source, destination), labels in columns.items():
        a, b = positions[source], positions[destination]
        if source == destination:
            a, b = a + RADIUS * np.array([-0.5, 0.87]), a + RADIUS * np.array([0.5, 0.87])
            bend = -1.8
        else:
            step = RADIUS * (b - a) / np.linalg.norm(b - a)
            a, b, bend = a + step, b - step, 0.0 if b[0] - a[0] == 1 else -0.3
        ax.add_patch(FancyArrowPatch(a, b, connectionstyle=f"arc3,rad={bend}", **ARROW))
        x, y = (a + b) / 2 + bend / 2 * np.array([b[1] - a[1], a[0] - b[0]])
        ax.text(x, y + 0.02, ",".join(map(str, sorted(labels))), LABEL_STYLE)
    for state, (x, y) in enumerate(positions):
        colour = "palegreen" if graph.start[state] > -np.inf else "white"
        for radius in (RADIUS, 0.8 * RADIUS)[: 1 + int(graph.final[state] > -np.inf)]:
            ax.add_patch(Circle((x, y), radius, facecolor=colour, edgecolor="black", zorder=2))
        ax.text(x, y, str(state), ha="center", va="center", fontsize=8)
    (left, bottom), (right, top) = positions.min(0) - 0.75, positions.max(0) + 0.75
    ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    ax.set_axis_off()
    return ax


def _layout(graph: Graph) -> np.ndarray:
    """Return each state's (x, y) position [S,2], with x ordered by distance from a start state."""
    depth = np.where(graph.start > -np.inf, 0, graph.n_states)
    for _ in range(graph.n_states):
        np.minimum.at(depth, graph.destination, depth[graph.source] + 1)
    depth = np.unique(depth, return_inverse=True)[1]
    rows = [(depth[:state] == depth[state]).sum() for state in range(graph.n_states)]
    return np.stack([depth, (np.bincount(depth)[depth] - 1) / 2 - rows], 1)
