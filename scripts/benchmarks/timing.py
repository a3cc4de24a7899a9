"""The one stopwatch."""

import time
from collections.abc import Callable
from typing import Any


def timed(job: Callable[[], Any]) -> tuple[float, Any]:
    """Seconds on the wall clock, and the result."""
    start = time.perf_counter()
    result = job()
    return time.perf_counter() - start, result


def best_time(
    job: Callable[[], Any], reset: Callable[[], Any] = lambda: None, seconds: float = 0.8
) -> float:
    """The least time of as many runs as start within `seconds`. `reset` is not timed."""
    times, end = [], time.perf_counter() + seconds
    while not times or time.perf_counter() < end:
        reset()
        times.append(timed(job)[0])
    return min(times)
