"""The product's messages, on standard error."""

import logging
import os
import sys


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno == logging.WARNING else ""
        print(prefix + self.format(record), file=sys.stderr)


def show_messages(defer_to_program: bool = False) -> None:
    """Only the first of several processes speaks. A program's own logging may be left to it."""
    logger = logging.getLogger("seqmodels")
    is_shown = any(isinstance(handler, _Messages) for handler in logger.handlers)
    if not (is_shown or (defer_to_program and logger.hasHandlers())):
        logger.addHandler(_Messages())
    if not (defer_to_program and logger.level):
        in_step = "SLURM_STEP_ID" in os.environ
        rank = os.environ.get("RANK", os.environ.get("SLURM_PROCID", "0") if in_step else "0")
        logger.setLevel(logging.INFO if rank == "0" else logging.ERROR)
