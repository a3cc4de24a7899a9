"""A benchmark of the published heart-transplant analysis against the R package msm."""

import os
import subprocess
from argparse import Namespace
from pathlib import Path

import pandas as pd

from benchmarks.report import Absent, agreement, milliseconds, table
from benchmarks.timing import best_time
from seqmodels import MarkovChain

# Prints the best wall time of three fits, from the manual's starting rates, and the log-likelihood.
PROGRAM = """
library(msm)
data <- read.csv(commandArgs(TRUE)[1])
rates <- rbind(c(0, .25, 0, .25), c(.166, 0, .166, .166), c(0, .25, 0, .25), c(0, 0, 0, 0))
fit <- function() msm(state ~ years, PTNUM, data, rates, deathexact = 4, hessian = FALSE)
seconds <- replicate(3, system.time(model <<- fit())[["elapsed"]])
cat(min(seconds), format(-model$minus2loglik / 2, digits = 12))
"""


def _in_r(rscript: str, path: Path) -> tuple[float, float]:
    """Return msm's wall time in seconds, and its maximised log-likelihood."""
    try:
        done = subprocess.run([rscript, "-", path], input=PROGRAM, capture_output=True, text=True)
    except FileNotFoundError:
        raise Absent("R is not installed; see --rscript") from None
    if done.returncode:
        raise Absent(f"R could not run msm: {done.stderr.strip()[-200:]}")
    seconds, log_likelihood = map(float, done.stdout.split()[-2:])
    return seconds, log_likelihood


def panels(options: Namespace) -> None:
    """Time the default fit of a continuous-time Markov chain to msm's `cav` data."""
    path = Path(os.environ.get("SEQMODELS_DATA", ""), "series", "cav.csv")
    if not path.exists():
        raise Absent("$SEQMODELS_DATA/series has no cav.csv, from the R package msm")
    patients = pd.read_csv(path)[["PTNUM", "years", "state"]].groupby("PTNUM")
    moves = [[0, 1, 0, 1], [1, 0, 1, 1], [0, 1, 0, 1], [0, 0, 0, 0]]

    def fit() -> float:
        model = MarkovChain(4, continuous_time=True, allowed=moves, exact_states=[3])
        return model.fit(patients, times="years").report.history[-1]

    theirs, expected = _in_r(options.rscript, path)
    difference = agreement("panels", abs(fit() - expected), 0.02)
    ours = best_time(fit, seconds=3)
    table(
        "The heart-transplant fit against msm, without standard errors",
        ["seqmodels, ms", "Peer, ms", "Ratio", "Log-likelihoods differ by"],
        [[milliseconds(ours), milliseconds(theirs), f"{theirs / ours:.1f}", difference]],
    )
