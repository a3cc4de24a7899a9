"""An HMM as a notebook shows it: one row a state."""

from html import escape

from torch import Tensor

MAX_STATES = 16
MAX_VALUES = 6


def as_html(title: str, note: str, tables: dict[str, Tensor]) -> str:
    """`tables` are an HMM's, by name. Probabilities of states are shaded."""
    n_states = len(tables["start"])
    shown = range(min(n_states, MAX_STATES))
    others = {
        name: table
        for name, table in tables.items()
        if name not in ("start", "transition_matrix") and len(table) == n_states
    }
    heads = ["state", "start", *(f"to {state}" for state in shown), *others]
    rows = ["".join(f"<th>{head}</th>" for head in heads)]
    for state in shown:
        chances = [tables["start"][state], *tables["transition_matrix"][state, :MAX_STATES]]
        cells = [*map(_shaded, chances), *(_listed(table[state]) for table in others.values())]
        rows.append(f"<th>{state}</th>{''.join(cells)}")
    if n_states > MAX_STATES:
        note += f"; the first {MAX_STATES} of {n_states} states"
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f"<p><code>{escape(title)}</code><br>{escape(note)}</p><table>{body}</table>"


def _shaded(chance: Tensor) -> str:
    return f'<td style="background: rgba(31, 119, 180, {0.6 * chance:.2f})">{chance:.3f}</td>'


def _listed(table: Tensor) -> str:
    values = [f"{value:.3g}" for value in table.flatten()[:MAX_VALUES]]
    return f"<td>{', '.join(values + ['…'] * (table.numel() > MAX_VALUES))}</td>"
