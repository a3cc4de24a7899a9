"""Markdown tables and peak memory, for the output of the experiment scripts."""

import resource
import sys
from collections.abc import Iterable, Sequence


def markdown_row(cells: Iterable[object]) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def markdown_table(header: Sequence[str], rows: Iterable[Iterable[object]] = ()) -> str:
    """Format a Markdown table. Without `rows`, return the header, so rows can be printed later."""
    return "\n".join(map(markdown_row, (header, ["---"] * len(header), *rows)))


def peak_gigabytes() -> float:
    """Return the peak resident memory of this process so far, in GB."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e9
