"""The table of estimates, standard errors and intervals that `HMM.summary` returns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any, NamedTuple

import numpy as np

from seqmodels.arrays.output import import_pandas
from seqmodels.arrays.uncertainty import Estimate


class Row(NamedTuple):
    """One scalar parameter's name, estimate, standard error and confidence bounds."""

    parameter: str
    estimate: float
    standard_error: float
    low: float
    high: float


@dataclass(frozen=True, repr=False)
class Summary:
    """A statistical summary of a fitted HMM, which prints as a table.

    Attributes:
        model: The model's constructor call.
        n_frames: The number of frames that the BIC counts.
        n_parameters: The number of free parameters.
        log_likelihood: The total over all sequences.
        aic: Akaike's information criterion.
        bic: The Bayesian information criterion.
        level: The confidence level of the intervals.
        rows: Each parameter's estimate, standard error and interval.
        shares: Each state's expected fraction of the frames.
        dwell_times: The mean length of a visit to each state, in frames.
    """

    model: str
    n_frames: int
    n_parameters: int
    log_likelihood: float
    aic: float
    bic: float
    level: float
    rows: tuple[Row, ...]
    shares: tuple[float, ...]
    dwell_times: tuple[float, ...]

    def to_frame(self) -> Any:
        """Return a DataFrame with each parameter's estimate, standard_error, low and high."""
        return import_pandas().DataFrame(self.rows).set_index("parameter")

    def __repr__(self) -> str:
        return "\n\n".join(["\n".join(self._heading()), *map(align_columns, self._tables())])

    def _repr_html_(self) -> str:
        heading = "<br>".join(map(escape, self._heading()))
        return f"<p>{heading}</p>{''.join(map(html_table, self._tables()))}"

    def _heading(self) -> list[str]:
        return [
            self.model,
            f"{self.n_frames:,} frames, {self.n_parameters} parameters",
            f"log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}",
        ]

    def _tables(self) -> list[list[list[str]]]:
        """Return the text cells of the parameter table and the state table, with header rows."""
        tail = 100 * (1 - self.level) / 2
        parameters = [["parameter", "estimate", "std. error", f"{tail:g}%", f"{100 - tail:g}%"]]
        parameters += [[row[0], *map(_format_number, row[1:])] for row in self.rows]
        states = [["state", "share of frames", "mean dwell time"]]
        pairs = enumerate(zip(self.shares, self.dwell_times, strict=True))
        states += [[str(state), *map(_format_number, pair)] for state, pair in pairs]
        return [parameters, states]


def summary_rows(
    estimates: dict[str, Estimate], labels: Mapping[str, Sequence[Any]], level: float
) -> Iterator[Row]:
    """Yield a summary row for each scalar parameter, with a name such as `means[1, pulse]`.

    `labels` name the positions along some axes, by "axis" or by "table axis". The upper triangle of
    a covariance matrix, and entries that are fixed at 0, are left out.
    """
    for name, estimate in estimates.items():
        axes, shape = estimate.table.axes, estimate.values.shape
        tensors = estimate.values, estimate.errors, estimate.interval(level)
        values, errors, intervals = (tensor.numpy(force=True) for tensor in tensors)
        titles = [labels.get(f"{name} {axis}") or labels.get(axis, ()) for axis in axes]
        for index in np.ndindex(shape):
            is_upper = estimate.table.rule == "covariances" and index[-1] > index[-2]
            if is_upper or (values[index] == 0 and np.isnan(errors[index])):
                continue
            parts = [
                str(names[i]) if len(names) == size else str(i)
                for axis, names, i, size in zip(axes, titles, index, shape, strict=True)
                if size > 1 or axis != "feature"
            ]
            title = f"{name}[{', '.join(parts)}]" if parts else name
            yield Row(title, *map(float, (values[index], errors[index], *intervals[index])))


def _format_number(value: float) -> str:
    if np.isnan(value):
        return "-"
    return f"{value:.4f}" if 1e-3 <= abs(value) < 1e6 else f"{value:.3g}"


def html_table(rows: list[list[str]]) -> str:
    """Render rows of text cells, of which the first is the header, as HTML."""
    lines = ("".join(f"<td>{escape(cell)}</td>" for cell in row) for row in rows[1:])
    headers = "".join(f"<th>{cell}</th>" for cell in rows[0])
    return f"<table><tr>{'</tr><tr>'.join([headers, *lines])}</tr></table>"


def align_columns(rows: list[list[str]]) -> str:
    """Render rows of text cells as lines, with all columns but the first aligned on the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ("  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows)
    return "\n".join(lines)
