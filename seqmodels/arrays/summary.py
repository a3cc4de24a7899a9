"""A fitted HMM as a statistician reads it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any, NamedTuple

import numpy as np

from seqmodels.arrays.output import import_pandas
from seqmodels.arrays.uncertainty import Estimate


class Row(NamedTuple):
    parameter: str
    estimate: float
    standard_error: float
    low: float
    high: float


@dataclass(frozen=True, repr=False)
class Summary:
    """It prints as a table, and `to_frame()` gives the parameters' rows as a DataFrame."""

    model: str
    n_frames: int
    n_parameters: int
    log_likelihood: float
    aic: float
    bic: float
    level: float
    rows: tuple[Row, ...]
    shares: tuple[float, ...]  # of the frames, that each state is expected to have
    dwell_times: tuple[float, ...]

    def to_frame(self) -> Any:
        return import_pandas().DataFrame(self.rows).set_index("parameter")

    def __repr__(self) -> str:
        return "\n\n".join(["\n".join(self._heading()), *map(_aligned, self._tables())])

    def _repr_html_(self) -> str:
        def as_html(rows: list[list[str]]) -> str:
            lines = ("".join(f"<td>{escape(cell)}</td>" for cell in row) for row in rows[1:])
            heads = "".join(f"<th>{cell}</th>" for cell in rows[0])
            return f"<table><tr>{'</tr><tr>'.join([heads, *lines])}</tr></table>"

        heading = "<br>".join(map(escape, self._heading()))
        return f"<p>{heading}</p>{''.join(map(as_html, self._tables()))}"

    def _heading(self) -> list[str]:
        return [
            self.model,
            f"{self.n_frames:,} frames, {self.n_parameters} parameters",
            f"log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}",
        ]

    def _tables(self) -> list[list[list[str]]]:
        tail = 100 * (1 - self.level) / 2
        parameters = [["parameter", "estimate", "std. error", f"{tail:g}%", f"{100 - tail:g}%"]]
        parameters += [[row[0], *map(_number, row[1:])] for row in self.rows]
        states = [["state", "share of frames", "mean dwell time"]]
        pairs = enumerate(zip(self.shares, self.dwell_times, strict=True))
        return [parameters, states + [[str(state), *map(_number, pair)] for state, pair in pairs]]


def summary_rows(
    found: dict[str, Estimate], labels: Mapping[str, Sequence[Any]], level: float
) -> Iterator[Row]:
    """A row for each entry, such as `means[1, rt]`. `labels` name the places along some axes.

    Left out are a covariance's upper triangle, and entries that are fixed at 0.
    """
    for name, estimate in found.items():
        axes, shape = estimate.table.axes, estimate.values.shape
        values, errors, intervals = (
            part.numpy(force=True) for part in (*estimate[1:], estimate.interval(level))
        )
        for place in np.ndindex(shape):
            is_mirror = estimate.table.rule == "covariances" and place[-1] > place[-2]
            if is_mirror or (values[place] == 0 and np.isnan(errors[place])):
                continue
            words = [
                str(labels[axis][i]) if len(labels.get(axis, ())) == size else str(i)
                for axis, i, size in zip(axes, place, shape, strict=True)
                if size > 1 or axis != "feature"
            ]
            title = f"{name}[{', '.join(words)}]" if words else name
            yield Row(title, *map(float, (values[place], errors[place], *intervals[place])))


def _number(value: float) -> str:
    if np.isnan(value):
        return "-"
    return f"{value:.4f}" if 1e-3 <= abs(value) < 1e6 else f"{value:.3g}"


def _aligned(rows: list[list[str]]) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows
    )
