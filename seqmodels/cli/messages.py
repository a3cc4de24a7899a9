"""Printing the package's log messages on standard error."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager


class _Messages(logging.Handler):
    """A log handler that prints to the current standard error, with a prefix on warnings."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno == logging.WARNING else ""
        print(prefix + self.format(record), file=sys.stderr)


@contextmanager
def showing_messages(defer_to_program: bool = False) -> Iterator[None]:
    """Print the package's log messages on standard error inside the context.

    Processes other than rank 0 print only errors. With `defer_to_program`, any handler or level
    that the calling program has configured is used instead.
    """
    logger, handler = logging.getLogger("seqmodels"), _Messages()
    level, is_shown = logger.level, any(isinstance(h, _Messages) for h in logger.handlers)
    if not (is_shown or (defer_to_program and logger.hasHandlers())):
        logger.addHandler(handler)
    if not (defer_to_program and level):
        in_step = "SLURM_STEP_ID" in os.environ
        rank = os.environ.get("RANK", os.environ.get("SLURM_PROCID", "0") if in_step else "0")
        logger.setLevel(logging.INFO if rank == "0" else logging.ERROR)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
