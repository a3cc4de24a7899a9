"""Figures as the manual prints them."""

import resource
import sys
from collections.abc import Iterable, Sequence


def markdown_row(cells: Iterable[object]) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def markdown_table(header: Sequence[str], rows: Iterable[Iterable[object]] = ()) -> str:
    """Without `rows`, the head of a table whose rows are printed as they come."""
    return "\n".join(map(markdown_row, (header, ["---"] * len(header), *rows)))


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e9
