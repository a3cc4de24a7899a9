"""Plots of a training run: its word confusions and its loss curves."""

import os
from collections import Counter
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from seqmodels.decoding import scoring
from seqmodels.plots.canvas import escape, get_axes
from seqmodels.recogniser import checkpoint

MAX_WORDS = 24  # in a confusion matrix
COUNT_STYLE = {"ha": "center", "va": "center", "fontsize": 8}
STAGE_STYLE = {"ha": "center", "va": "top", "fontsize": 8, "rotation": 90, "color": "0.4"}


def confusions(
    references: Sequence[str], hypotheses: Sequence[str], ax: Axes | None = None
) -> Axes:
    """Plot the confusion matrix of the 24 words that are involved in the most errors.

    The row and the column "(none)" count insertions and deletions.

    Args:
        references: The true sentences, as strings of words.
        hypotheses: The recognised sentences, in the same order.
        ax: The Matplotlib axes to draw on. By default a new figure is created.

    Returns:
        The axes that were drawn on.
    """
    sentences = ([tuple(text.split()) for text in side] for side in (references, hypotheses))
    pairs = scoring.confusions(*sentences)
    n_errors: Counter[str] = Counter()
    for (ref, hyp), count in pairs.items():
        n_errors.update({word: count * (ref != hyp) for word in (ref, hyp) if word})
    words = [*sorted(word for word, _ in n_errors.most_common(MAX_WORDS)), None]
    counts = np.array([[pairs[ref, hyp] for hyp in words] for ref in words])
    ax = get_axes(ax, 6, 5.5)
    errors = np.where(np.eye(len(words)), 0, counts)
    ax.imshow(errors, "Reds", vmin=0, vmax=1.6 * max(errors.max(), 1))
    for row, column in zip(*counts.nonzero(), strict=True):
        colour = "0.5" if row == column else "black"
        ax.text(column, row, counts[row, column], COUNT_STYLE, color=colour)
    names = [escape(word or "(none)") for word in words]
    ax.set_xticks(range(len(words)), names, rotation=90)
    ax.set_yticks(range(len(words)), names)
    ax.set(xlabel="recognised", ylabel="reference")
    return ax


def training_curves(run: str | os.PathLike, ax: Axes | None = None) -> Axes:
    """Plot the training and validation loss per frame against the epoch, with each stage's name.

    The loss axis is logarithmic if the losses differ in size by a factor of more than 10.

    Args:
        run: A training run's folder, or its checkpoint.
        ax: The Matplotlib axes to draw on. By default a new figure is created.

    Returns:
        The axes that were drawn on.
    """
    path = Path(run, "model.ckpt") if Path(run).is_dir() else Path(run)
    ax, epoch = get_axes(ax, 8, 3.5), 0
    curve = checkpoint.read(path).get("history", {}).get("curve", [])
    for index, (name, group) in enumerate(groupby(curve, lambda row: row["stage"])):
        rows = list(group)
        epochs = epoch + 1 + np.arange(len(rows))
        for split, colour in (("train", "C0"), ("valid", "C1")):
            losses = [row.get(f"{split}_loss", np.nan) for row in rows]
            ax.plot(epochs, losses, ".-", color=colour, label=None if index else split)
        shade = 0.12 * (index % 2)
        ax.axvspan(epoch + 0.5, epochs[-1] + 0.5, color="0.5", alpha=shade, linewidth=0)
        ax.text(epochs.mean(), 0.98, escape(name), STAGE_STYLE, transform=ax.get_xaxis_transform())
        epoch += len(rows)
    sizes = [abs(row["train_loss"]) for row in curve]
    if curve:
        ax.legend(frameon=False, loc="lower left")
    if curve and max(sizes) > 10 * min(sizes):
        ax.set_yscale("symlog", linthresh=max(min(sizes), 1e-4))
    ax.margins(0.01, 0.4)  # room for the stages' names
    ax.set(xlabel="epoch", ylabel="loss per frame")
    return ax
