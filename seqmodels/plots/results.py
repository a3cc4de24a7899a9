"""Pictures of a run: what it confused, and how it learned."""

import os
from collections import Counter
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from seqmodels.decoding import scoring
from seqmodels.plots.canvas import axes, plain
from seqmodels.recogniser import checkpoint

MAX_WORDS = 24


def confusions(
    references: Sequence[str], hypotheses: Sequence[str], ax: Axes | None = None
) -> Axes:
    """Counts of aligned word pairs in two lists of sentences, for the most confused words."""
    pairs = scoring.confusions(
        *([tuple(text.split()) for text in side] for side in (references, hypotheses))
    )
    wrong: Counter[str] = Counter()
    for (said, heard), count in pairs.items():
        wrong.update({word: count * (said != heard) for word in (said, heard) if word})
    words = [*sorted(word for word, _ in wrong.most_common(MAX_WORDS)), None]
    counts = np.array([[pairs[said, heard] for heard in words] for said in words])
    ax = axes(ax, 6, 5.5)
    errors = np.where(np.eye(len(words)), 0, counts)
    ax.imshow(errors, "Reds", vmin=0, vmax=1.6 * max(errors.max(), 1))
    for row, column in zip(*counts.nonzero(), strict=True):
        colour = "0.5" if row == column else "black"
        ax.text(
            column, row, counts[row, column], ha="center", va="center", color=colour, fontsize=8
        )
    names = [plain(word or "(none)") for word in words]
    ax.set_xticks(range(len(words)), names, rotation=90)
    ax.set_yticks(range(len(words)), names)
    ax.set(xlabel="recognised", ylabel="said")
    return ax


def training_curves(run: str | os.PathLike, ax: Axes | None = None) -> Axes:
    """The loss per frame of each epoch, from a run's folder or its checkpoint.

    Where the stages' losses differ much in size, the axis is logarithmic.
    """
    path = Path(run, "model.ckpt") if Path(run).is_dir() else Path(run)
    ax, epoch = axes(ax, 8, 3.5), 0
    curve = checkpoint.read(path).get("history", {}).get("curve", [])
    for place, (name, group) in enumerate(groupby(curve, lambda row: row["stage"])):
        rows = list(group)
        epochs = epoch + 1 + np.arange(len(rows))
        for split, colour in (("train", "C0"), ("valid", "C1")):
            losses = [row.get(f"{split}_loss", np.nan) for row in rows]
            ax.plot(epochs, losses, ".-", color=colour, label=None if place else split)
        ax.axvspan(
            epoch + 0.5, epochs[-1] + 0.5, color="0.5", alpha=0.12 * (place % 2), linewidth=0
        )
        ax.text(
            epochs.mean(),
            0.98,
            plain(name),
            rotation=90,
            ha="center",
            va="top",
            color="0.4",
            fontsize=8,
            transform=ax.get_xaxis_transform(),
        )
        epoch += len(rows)
    sizes = [abs(row["train_loss"]) for row in curve]
    if curve:
        ax.legend(frameon=False, loc="lower left")
    if curve and max(sizes) > 10 * min(sizes):
        ax.set_yscale("symlog", linthresh=max(min(sizes), 1e-4))
    ax.margins(0.01, 0.4)  # room for the stages' names
    ax.set(xlabel="epoch", ylabel="loss per frame")
    return ax
