"""What a long run is doing, and how long it has left. It is never silent for half a minute."""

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
Advance = Callable[[float], object]  # is told of each amount of work that is done


@dataclass(eq=False)
class _Task:
    name: str
    size: float
    done: float = 0.0
    began: float = field(default_factory=time.monotonic)
    first: tuple[float, float] | None = None  # the time of the first step's end, and its amount

    def advance(self, amount: float = 1.0) -> None:
        self.first = self.first or (time.monotonic(), amount)
        self.done += amount

    def __str__(self) -> str:
        spent = time.monotonic() - self.began
        if not (self.size and self.done):
            return f"{self.name} ({_duration(spent)} so far)"
        # The first step may have waited for much setting up, so it counts only while it is alone.
        since, before = self.first if self.first and self.done > self.first[1] else (self.began, 0)
        left = max(0.0, self.size - self.done) * (time.monotonic() - since) / (self.done - before)
        return f"{self.name} ({min(1.0, self.done / self.size):.0%}, {_duration(left)} left)"


_tasks: list[_Task] = []  # the outermost first
processor_seconds: defaultdict[str, float] = defaultdict(float)  # of finished tasks, by name


@contextmanager
def task(name: str, size: float = 0) -> Iterator[Callable[[float], None]]:
    """Yields a function to call with each amount of its `size` that is done."""
    _tasks.append(current := _Task(name, size))
    began = time.process_time()
    try:
        yield current.advance
    finally:
        processor_seconds[name] += time.process_time() - began
        _tasks.remove(current)


def unreported(amount: float) -> None:
    """The `Advance` of work that nobody follows."""


def tracked(name: str, items: Iterable[Item]) -> Iterator[Item]:
    """The items, as a task of that many steps."""
    items = list(items)
    with task(name, len(items)) as advance:
        for item in items:
            yield item
            advance(1)


class _LastMessage(logging.Handler):
    time = 0.0

    def emit(self, record: logging.LogRecord) -> None:
        self.time = time.monotonic()


@contextmanager
def reporting() -> Iterator[None]:
    """Inside, a thread names the running tasks whenever the log has been quiet for a while."""
    logger, last, over = logging.getLogger("seqmodels"), _LastMessage(), threading.Event()
    last.time = time.monotonic()

    def watch() -> None:
        while not over.wait(QUIET_SECONDS / 10):
            if time.monotonic() - last.time >= QUIET_SECONDS:
                log.info("  %s", "; ".join(map(str, list(_tasks))) or "working")
                last.time = time.monotonic()

    logger.addHandler(last)
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        over.set()
        logger.removeHandler(last)


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
