"""The HTML table that a notebook shows for an HMM, with one row per state."""

from html import escape

import torch
from torch import Tensor

from seqmodels.emissions.tables import Table

MAX_STATES = 16  # rows shown
MAX_VALUES = 6  # numbers shown in one cell


def as_html(title: str, note: str, stored: dict[str, Table]) -> str:
    """Render an HMM's named parameters, `stored`, as an HTML table under a title and a note.

    Initial and transition probabilities are shaded by size. A large model is truncated.
    """
    tables = {k: t.read().detach() for k, t in stored.items() if t.axes[:1] == ("state",)}
    n_states = max(map(len, tables.values()), default=0)
    others = [name for name in stored if name not in tables]
    matrix = tables.pop("transition_matrix", torch.empty(n_states, 0))
    start = tables.pop("start", None)
    shown = range(min(n_states, MAX_STATES))
    moves = [f"to {state}" for state in shown[: matrix.shape[1]]]
    headers = ["state", *["start"] * (start is not None), *moves, *tables]
    rows = ["".join(f"<th>{escape(head)}</th>" for head in headers)]
    for state in shown:
        probs = [*([] if start is None else [start[state]]), *matrix[state, :MAX_STATES]]
        cells = [*map(_shaded_cell, probs), *(_list_cell(v[state]) for v in tables.values())]
        rows.append(f"<th>{state}</th>{''.join(cells)}")
    if n_states > MAX_STATES:
        note += f"; the first {MAX_STATES} of {n_states} states"
    for name in others:
        rows.append(f"<th>{escape(name)}</th>{_list_cell(stored[name].read().detach())}")
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f"<p><code>{escape(title)}</code><br>{escape(note)}</p><table>{body}</table>"


def _shaded_cell(prob: Tensor) -> str:
    return f'<td style="background: rgba(31, 119, 180, {0.6 * prob:.2f})">{prob:.3f}</td>'


def _list_cell(table: Tensor) -> str:
    values = [f"{value:.3g}" for value in table.flatten()[:MAX_VALUES]]
    return f"<td>{', '.join(values + ['…'] * (table.numel() > MAX_VALUES))}</td>"
