"""Wall-clock timing for the benchmarks."""

import time
from collections.abc import Callable
from typing import Any


def timed(job: Callable[[], Any]) -> tuple[float, Any]:
    """Call `job` once, and return its wall time in seconds and its result."""
    start = time.perf_counter()
    result = job()
    return time.perf_counter() - start, result


def best_time(
    job: Callable[[], Any], reset: Callable[[], Any] = lambda: None, seconds: float = 0.8
) -> float:
    """Call `job` repeatedly for about `seconds`, and return its shortest wall time.

    The job runs at least once. `reset` is called before each run, and is not timed.
    """
    times, end = [], time.perf_counter() + seconds
    while not times or time.perf_counter() < end:
        reset()
        times.append(timed(job)[0])
    return min(times)
