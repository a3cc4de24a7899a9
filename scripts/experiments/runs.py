"""Training runs that share a folder, so that a script continues after a stop."""

import argparse
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import seqmodels


def parser_for_runs(usage: str) -> argparse.ArgumentParser:
    """It takes the folder `out`, and `overrides`. `usage` is the script's docstring."""
    parser = argparse.ArgumentParser(description=usage.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("overrides", nargs="*", help="of the config, for every run")
    return parser


def quiet_run(out: Path, *overrides: str) -> dict[str, Any]:
    """The metrics of a run that is started, taken up or found finished, and tested only once.

    Standard output is left to the script's tables.
    """
    place = f"out={out}", "resume=true", "report=[]", "test.alone=false"
    with redirect_stdout(sys.stderr):
        return seqmodels.train(*overrides, *place)
