"""A benchmark of the published heart-transplant analyses against the R package msm."""

import os
import subprocess
from argparse import Namespace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.report import Absent, agreement, milliseconds, table
from benchmarks.timing import best_time
from seqmodels import HMM, MarkovChain

# For each model, prints the best wall time of three fits and the log-likelihood. The starting
# values are those of msm's manual.
PROGRAM = """
library(msm)
data <- read.csv(commandArgs(TRUE)[1])
rates <- rbind(c(0, .25, 0, .25), c(.166, 0, .166, .166), c(0, .25, 0, .25), 0)
onward <- rbind(c(0, .148, 0, .0171), c(0, 0, .202, .081), c(0, 0, 0, .126), 0)
errors <- rbind(c(0, .1, 0, 0), c(.1, 0, .1, 0), c(0, .1, 0, 0), 0)
fits <- expression(
    msm(state ~ years, PTNUM, data, rates, deathexact = 4, hessian = FALSE),
    msm(state ~ years, PTNUM, data, onward, ematrix = errors, deathexact = 4, hessian = FALSE),
    msm(state ~ years, PTNUM, data, rates, covariates = ~sex, deathexact = 4, hessian = FALSE)
)
for (fit in fits) {
    seconds <- replicate(3, system.time(model <<- eval(fit))[["elapsed"]])
    cat(min(seconds), format(-model$minus2loglik / 2, digits = 12), "\\n")
}
"""
MOVES = np.array([[0, 1, 0, 1], [1, 0, 1, 1], [0, 1, 0, 1], [0, 0, 0, 0]])
READINGS = [[0.9, 0.1, 0, 0], [0.1, 0.8, 0.1, 0], [0, 0.1, 0.9, 0], [0, 0, 0, 1]]
MODELS = {  # whether the states are hidden, and the covariates
    "Observed states": (False, []),
    "Misclassified states": (True, []),
    "Observed states, with sex as a covariate": (False, ["sex"]),
}


def _in_r(rscript: str, path: Path) -> list[list[float]]:
    """Return msm's wall time in seconds, and its maximised log-likelihood, for each model."""
    try:
        done = subprocess.run([rscript, "-", path], input=PROGRAM, capture_output=True, text=True)
    except FileNotFoundError:
        raise Absent("R is not installed; see --rscript") from None
    if done.returncode:
        raise Absent(f"R could not run msm: {done.stderr.strip()[-200:]}")
    return [list(map(float, line.split())) for line in done.stdout.splitlines()[-len(MODELS) :]]


def _fit(visits: pd.DataFrame, is_hidden: bool, covariates: list[str]) -> float:
    """Fit one of the `MODELS`, and return its log-likelihood."""
    model: HMM = MarkovChain(4, continuous_time=True, allowed=MOVES, exact_states=[3])
    if is_hidden:
        model = HMM(
            4, 1, "categorical", continuous_time=True, allowed=np.triu(MOVES), exact_states=[3]
        ).set(start=[1, 0, 0, 0], probabilities=READINGS)
    patients = visits[["PTNUM", "years", "state", *covariates]].groupby("PTNUM")
    return model.fit(patients, times="years", covariates=covariates or None).report.history[-1]


def panels(options: Namespace) -> None:
    """Time the default fits of continuous-time models to msm's `cav` data."""
    path = Path(os.environ.get("SEQMODELS_DATA", ""), "series", "cav.csv")
    if not path.exists():
        raise Absent("$SEQMODELS_DATA/series has no cav.csv, from the R package msm")
    visits, rows = pd.read_csv(path), []
    for name, (theirs, expected) in zip(MODELS, _in_r(options.rscript, path), strict=True):
        fit = partial(_fit, visits, *MODELS[name])
        difference = agreement(f"panels: {name}", abs(fit() - expected), 0.02)
        ours = best_time(fit, seconds=3)
        times = milliseconds(ours), milliseconds(theirs)
        rows.append([name, *times, f"{theirs / ours:.1f}", difference])
    table(
        "The heart-transplant fits against msm, without standard errors",
        ["Model", "seqmodels, ms", "msm, ms", "Ratio", "Log-likelihoods differ by"],
        rows,
    )
