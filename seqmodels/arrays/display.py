"""An HMM as a notebook shows it: one row a state."""

from html import escape

from torch import Tensor

from seqmodels.emissions.tables import Table

MAX_STATES = 16
MAX_VALUES = 6


def as_html(title: str, note: str, stored: dict[str, Table]) -> str:
    """`stored` are an HMM's tables, by name. Probabilities of states are shaded."""
    tables = {k: table.read().detach() for k, table in stored.items() if "state" in table.axes}
    matrix, start = tables.pop("transition_matrix"), tables.pop("start", None)
    n_states = len(matrix)
    shown = range(min(n_states, MAX_STATES))
    heads = [
        "state",
        *["start"] * (start is not None),
        *(f"to {state}" for state in shown),
        *tables,
    ]
    rows = ["".join(f"<th>{escape(head)}</th>" for head in heads)]
    for state in shown:
        chances = [*([] if start is None else [start[state]]), *matrix[state, :MAX_STATES]]
        cells = [*map(_shaded, chances), *(_listed(table[state]) for table in tables.values())]
        rows.append(f"<th>{state}</th>{''.join(cells)}")
    if n_states > MAX_STATES:
        note += f"; the first {MAX_STATES} of {n_states} states"
    for name in stored.keys() - tables.keys() - {"transition_matrix", "start"}:
        rows.append(f"<th>{escape(name)}</th>{_listed(stored[name].read().detach())}")
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f"<p><code>{escape(title)}</code><br>{escape(note)}</p><table>{body}</table>"


def _shaded(chance: Tensor) -> str:
    return f'<td style="background: rgba(31, 119, 180, {0.6 * chance:.2f})">{chance:.3f}</td>'


def _listed(table: Tensor) -> str:
    values = [f"{value:.3g}" for value in table.flatten()[:MAX_VALUES]]
    return f"<td>{', '.join(values + ['…'] * (table.numel() > MAX_VALUES))}</td>"
