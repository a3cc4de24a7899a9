"""Command-line arguments and resumable training for scripts that keep several runs in a folder."""

import argparse
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import seqmodels


def parser_for_runs(usage: str) -> argparse.ArgumentParser:
    """Return a parser for an output folder and config overrides, with `usage` as its help text."""
    parser = argparse.ArgumentParser(
        description=usage, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("out", type=Path)
    parser.add_argument("overrides", nargs="*", help="config overrides for every run")
    return parser


def quiet_run(out: Path, *overrides: str) -> dict[str, Any]:
    """Train in the folder `out`, resuming or reusing any run there, and return its metrics.

    Only the final model is tested, and not with each clip alone. Training output goes to standard
    error, which leaves standard output for the script's tables.
    """
    run_settings = f"out={out}", "resume=true", "report=[]", "test.alone=false"
    with redirect_stdout(sys.stderr):
        return seqmodels.train(*overrides, *run_settings)
