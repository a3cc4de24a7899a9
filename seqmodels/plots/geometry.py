"""Pictures of warps, arc lengths and continuity maps. Each takes one sequence."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from seqmodels.models.dtw import arrays as dtw
from seqmodels.models.malcom.arrays import MALCOM
from seqmodels.models.mpc.arrays import MPC
from seqmodels.plots.canvas import array, axes


def dtw_path(x: Any, y: Any, ax: Axes | None = None, **options: Any) -> Axes:
    """The best warp over the Euclidean distances of the frames. `options` are those of `dtw`."""
    from scipy.spatial.distance import cdist

    ax, path = axes(ax, 5, 4), array(dtw.dtw_path(x, y, **options))
    distances = cdist(*(array(side).reshape(len(side), -1) for side in (y, x)))
    ax.figure.colorbar(
        ax.imshow(distances, "viridis", aspect="auto", origin="lower"), ax=ax, label="distance"
    )
    ax.plot(*path.T, color="white", linewidth=2)
    ax.set(xlabel="frame of x", ylabel="frame of y")
    return ax


def arc_lengths(model: MPC, x: Any, ax: Axes | None = None) -> Axes:
    """The length that each frame covers under each state's metric, over the best segmentation."""
    ax, lengths, states = axes(ax), array(model.arc_lengths(x)), array(model.viterbi(x))
    frames = np.arange(len(lengths))
    for state, covered in enumerate(lengths.T):
        ax.plot(frames, covered, f"C{state}", label=f"state {state}")
        where = {"transform": ax.get_xaxis_transform(), "step": "mid", "linewidth": 0}
        ax.fill_between(frames, states == state, color=f"C{state}", alpha=0.15, **where)  # type: ignore[arg-type]
    ax.set_yscale("symlog", linthresh=max(float(np.median(lengths)) / 10, 1e-3))
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    ax.set(
        xlabel="frame (shaded by the best state)", ylabel="arc length", xlim=(0, len(frames) - 1)
    )
    return ax


def continuity_map(model: MALCOM, x: Any, ax: Axes | None = None) -> Axes:
    """The first stream's codes and the smooth path of `x`, in the map's two widest directions."""
    ax, path = axes(ax, 5, 4), array(model.transform(x))
    means = array(model.map.streams[0].means)  # type: ignore[union-attr]
    plane = np.linalg.svd(means - means.mean(0))[2][:2].T
    codes, path = (
        np.pad(points @ plane, ((0, 0), (0, 2 - plane.shape[1]))) for points in (means, path)
    )
    ax.scatter(*codes.T, color="0.6", marker="x", label="codes")
    ax.plot(*path.T, color="0.2", linewidth=0.8, label="path")
    dots = ax.scatter(path[:, 0], path[:, 1], c=np.arange(len(path)), s=10, zorder=3)
    ax.figure.colorbar(dots, ax=ax, label="frame")
    ax.legend(frameon=False)
    ax.set(xlabel="first direction", ylabel="second direction")
    return ax
