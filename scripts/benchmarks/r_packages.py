"""Benchmarks of published panel analyses against the R packages msm and LMest."""

import os
import subprocess
from argparse import Namespace
from pathlib import Path

import pandas as pd

from benchmarks.report import Absent, agreement, milliseconds, table
from benchmarks.timing import best_time
from seqmodels import HMM, MarkovChain

# Each program defines `fit`, which returns the maximised log-likelihood of the table `data`.
MSM = """
rates <- rbind(c(0, .25, 0, .25), c(.166, 0, .166, .166), c(0, .25, 0, .25), c(0, 0, 0, 0))
fit <- function() {
    model <- msm(state ~ years, PTNUM, data, rates, deathexact = 4, hessian = FALSE)
    -model$minus2loglik / 2
}
"""
LMEST = """
columns <- function(letter) paste(grep(letter, names(data), value = TRUE), collapse = "+")
fit <- function() {
    responses <- as.formula(paste(columns("^Y"), "~ NULL"))
    latent <- as.formula(paste("~", columns("^X")))
    lmest(responses, latent, data, index = c("id", "time"), k = 2, paramLatent = "multilogit")$lk
}
"""


def _transplants(data: pd.DataFrame) -> float:
    moves = [[0, 1, 0, 1], [1, 0, 1, 1], [0, 1, 0, 1], [0, 0, 0, 0]]
    model = MarkovChain(4, continuous_time=True, allowed=moves, exact_states=[3])
    model.fit(data[["PTNUM", "years", "state"]].groupby("PTNUM"), times="years")
    return model.report.history[-1]


def _employment(data: pd.DataFrame) -> float:
    names = [name for name in data if name.startswith("X")]
    model = HMM(2, emission="bernoulli")
    model.fit(data.drop(columns="time").groupby("id"), covariates=names, start_covariates=names)
    return model.report.history[-1]


def _in_r(rscript: str, package: str, program: str, path: Path) -> tuple[float, float]:
    """Return the best wall time in seconds of two fits in R, and their log-likelihood."""
    timing = """
    seconds <- replicate(2, system.time(result <<- fit())[["elapsed"]])
    cat("\\n", min(seconds), format(result, digits = 12))
    """
    code = f"library({package}); data <- read.csv(commandArgs(TRUE)[1])\n{program}\n{timing}"
    try:
        done = subprocess.run([rscript, "-", path], input=code, capture_output=True, text=True)
    except FileNotFoundError:
        raise Absent("R is not installed; see --rscript") from None
    if done.returncode:
        raise Absent(f"R could not run {package}: {done.stderr.strip()[-200:]}")
    seconds, log_likelihood = map(float, done.stdout.split()[-2:])
    return seconds, log_likelihood


def panels(options: Namespace) -> None:
    """Time the heart-transplant fit against msm, and the employment panel's against LMest."""
    rows = []
    cases = ("cav", _transplants, "msm", MSM), ("psid", _employment, "LMest", LMEST)
    for name, fit, package, program in cases:
        if not (
            path := Path(os.environ.get("SEQMODELS_DATA", ""), "series", f"{name}.csv")
        ).exists():
            raise Absent(f"$SEQMODELS_DATA/series has no {name}.csv, from the R package {package}")
        data = pd.read_csv(path)
        theirs, expected = _in_r(options.rscript, package, program, path)
        difference = agreement(name, abs(fit(data) - expected), 0.02)
        ours = best_time(lambda fit=fit, data=data: fit(data), seconds=3)
        times = milliseconds(ours), milliseconds(theirs), f"{theirs / ours:.1f}"
        rows.append([name, package, *times, difference])
    header = "Data", "Peer", "seqmodels, ms", "Peer, ms", "Ratio", "Log-likelihoods differ by"
    table("Default fits of panels against R, without standard errors", header, rows)
