"""Progress reports for long runs: which tasks are running, and how much time they have left."""

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

log = logging.getLogger(__name__)

QUIET_SECONDS = 20.0

Item = TypeVar("Item")
ProgressCallback = Callable[[float], object]  # receives each amount of work completed


@dataclass(eq=False)
class _Task:
    """A long computation whose progress is logged: `done` units of work out of `size`."""

    name: str
    size: float
    done: float = 0.0
    began: float = field(default_factory=time.monotonic)
    first: tuple[float, float] | None = None  # when the first step ended, and its amount of work

    def advance(self, amount: float = 1.0) -> None:
        self.first = self.first or (time.monotonic(), amount)
        self.done += amount

    def __str__(self) -> str:
        spent = time.monotonic() - self.began
        if not (self.size and self.done):
            return f"{self.name} ({_format_duration(spent)} so far)"
        # The first step may include slow set-up, so the rate excludes it once there are others.
        since, before = self.first if self.first and self.done > self.first[1] else (self.began, 0)
        left = max(0.0, self.size - self.done) * (time.monotonic() - since) / (self.done - before)
        return f"{self.name} ({min(1.0, self.done / self.size):.0%}, {_format_duration(left)} left)"


_tasks: list[_Task] = []  # the outermost first
processor_seconds: defaultdict[str, float] = defaultdict(float)  # CPU time, by task name


@contextmanager
def task(name: str, size: float = 0) -> Iterator[Callable[[float], None]]:
    """Register a running task for progress reports, for the duration of a `with` block.

    Yields a function to call with each amount of work completed, out of a total of `size`. With a
    `size` of 0, reports give only the elapsed time.
    """
    _tasks.append(current := _Task(name, size))
    began = time.process_time()
    try:
        yield current.advance
    finally:
        processor_seconds[name] += time.process_time() - began
        _tasks.remove(current)


def ignore_progress(amount: float) -> None:
    """Do nothing. This is the progress callback for work whose progress is not reported."""


def tracked(name: str, items: Iterable[Item]) -> Iterator[Item]:
    """Yield the items, and report the iteration as a task called `name` with one step per item."""
    items = list(items)
    with task(name, len(items)) as advance:
        for item in items:
            yield item
            advance(1)


class _LastMessageTime(logging.Handler):
    """A logging handler that only records the time of the latest message."""

    time = 0.0

    def emit(self, record: logging.LogRecord) -> None:
        self.time = time.monotonic()


@contextmanager
def reporting() -> Iterator[None]:
    """Log the progress of each open `task` whenever the log has been silent for `QUIET_SECONDS`.

    A background thread does this for the duration of the `with` block.
    """
    logger, last, stopped = logging.getLogger("seqmodels"), _LastMessageTime(), threading.Event()
    last.time = time.monotonic()

    def watch() -> None:
        while not stopped.wait(QUIET_SECONDS / 10):
            if time.monotonic() - last.time >= QUIET_SECONDS:
                log.info("  %s", "; ".join(map(str, list(_tasks))) or "working")
                last.time = time.monotonic()

    logger.addHandler(last)
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        stopped.set()
        logger.removeHandler(last)


def _format_duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
