"""Published models of published series, with their maximum log-likelihoods.

earthquakes.csv has the US Geological Survey's counts of major earthquakes, 1900 to 2006, as
tabulated by Zucchini and MacDonald (public domain). statsmodels carries the economic series. The
others are from the R packages MASS, depmixS4, moveHMM, msm, LMest and LaMa, and are not in this
repository.
"""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from seqmodels import ARHMM, HMM, MarkovChain
from tests.conftest import CORPORA

with warnings.catch_warnings(action="ignore"):  # of pytest marks that are statsmodels' own
    from statsmodels.tsa.regime_switching.tests import test_markov_autoregression as autoregression
    from statsmodels.tsa.regime_switching.tests import test_markov_regression as regression

FUNDS, GNP = np.array(regression.fedfunds), np.array(autoregression.rgnp)
Regression = partial(ARHMM, conditional=True, covariance="tied", stationary=True)
Hamilton = partial(Regression, 2, switching_mean=True)


def series(name):
    if not (path := CORPORA / "series" / f"{name}.csv").is_file():
        pytest.skip(f"needs {name}.csv: set SEQMODELS_DATA to a folder that has it in series/")
    return pd.read_csv(path)


def earthquakes():
    return {"x": pd.read_csv(Path(__file__).with_name("earthquakes.csv"), index_col="year")}


def geyser():
    return {"x": series("geyser").waiting}


def speed(covariates=False):
    table = series("speed")
    return {"x": table.rt, "covariates": table.Pacc.shift() if covariates else None}


def speed_and_accuracy():
    table = series("speed").assign(series=np.repeat([0, 1, 2], [168, 134, 137]))
    table["payoff"] = table.groupby("series").Pacc.shift()
    return {"x": table.groupby("series"), "covariates": "payoff"}


def elk():
    tracks = {}
    for name, track in series("elk").groupby("ID"):
        east, north = (track[axis].diff().shift(-1) / 1000 for axis in ("Easting", "Northing"))
        step = np.hypot(east, north)
        turn = np.arctan2(north, east).where(step > 0).diff()
        angle = (turn + np.pi) % (2 * np.pi) - np.pi
        tracks[name] = pd.DataFrame({"step": step, "angle": angle, "water": track.dist_water})
    return {"x": tracks, "covariates": "water"}


def transplants():
    return {"x": series("cav")[["PTNUM", "years", "state"]].groupby("PTNUM"), "times": "years"}


def transplant_chain(**options):
    moves = [[0, 1, 0, 1], [1, 0, 1, 1], [0, 1, 0, 1], [0, 0, 0, 0]]
    return MarkovChain(4, continuous_time=True, allowed=moves, **{"exact_states": [3]} | options)


def misclassified(seed):
    moves = [[0, 1, 0, 1], [0, 0, 1, 1], [0, 0, 0, 1], [0, 0, 0, 0]]
    readings = [[0.9, 0.1, 0, 0], [0.1, 0.8, 0.1, 0], [0, 0.1, 0.9, 0], [0, 0, 0, 1]]
    options = {"continuous_time": True, "allowed": moves, "exact_states": [3], "seed": seed}
    return HMM(4, emission="categorical", **options).set(start=[1, 0, 0, 0], probabilities=readings)


def employment():
    table = series("psid").drop(columns="time")
    names = [name for name in table if name.startswith("X")]
    return {"x": table.groupby("id"), "covariates": names, "start_covariates": names}


def satisfaction():
    return {"x": series("rlms").groupby("id").value}


def muskox():
    return {"x": series("muskox").step}


def traffic():
    return {"x": series("traffic")[["NDead", "Temp", "Prec"]], "regressors": ["Temp", "Prec"]}


def funds_with_regressors():
    return {"x": FUNDS[3:], "regressors": np.nan_to_num(np.c_[regression.ogap, regression.inf][3:])}


def filardo():
    table = pd.read_csv(Path(autoregression.__file__).parent / "results" / "mar_filardo.csv")
    return {"x": table.dlip[1:], "covariates": table.dmdlleading.shift()[1:]}


def without_intercepts(seed):
    model = ARHMM(2, conditional=True, stationary=True, seed=seed)
    return model.set(intercepts=[0, 0]).freeze("intercepts")


# Each case is (seed -> model, () -> arguments of `fit`, maximum log-likelihood).
CASES = {
    "earthquakes 2": (partial(HMM, 2, emission="poisson"), earthquakes, -341.879),
    "earthquakes 3": (partial(HMM, 3, emission="poisson"), earthquakes, -328.527),
    "earthquakes 2, stationary": (
        partial(HMM, 2, emission="poisson", stationary=True),
        earthquakes,
        -342.318,
    ),
    "earthquakes 3, stationary": (
        partial(HMM, 3, emission="poisson", stationary=True),
        earthquakes,
        -329.460,
    ),
    "geyser 2": (partial(HMM, 2, stationary=True), geyser, -1092.794),
    "geyser 3": (partial(HMM, 3, stationary=True), geyser, -1051.138),
    "speed": (partial(HMM, 2), speed, -88.731),
    "speed, covariate": (partial(HMM, 2), partial(speed, covariates=True), -44.200),
    "speed and accuracy": (
        partial(HMM, 2, emission={"rt": "gaussian", "corr": "bernoulli"}),
        speed_and_accuracy,
        -248.972,
    ),
    "funds": (partial(HMM, 2, covariance="tied", stationary=True), lambda: {"x": FUNDS}, -508.636),
    "funds, lag": (partial(Regression, 2), lambda: {"x": FUNDS}, -264.711),
    "funds, regressors": (partial(Regression, 2), funds_with_regressors, -229.256),
    "Hamilton": (partial(Hamilton, order=4, sharing="all"), lambda: {"x": GNP}, -181.263),
    "Filardo": (partial(Hamilton, order=4, sharing="all"), filardo, -586.572),
    "elk": (partial(HMM, 2, emission={"step": "gamma", "angle": "von_mises"}), elk, -1884.747),
    "transplants": (transplant_chain, transplants, -3968.798 / 2),
    "transplants, misclassified": (misclassified, transplants, -3951.829 / 2),
    "employment": (partial(HMM, 2, emission="bernoulli"), employment, -6782.13),
    "satisfaction": (partial(HMM, 2, emission="categorical"), satisfaction, -13921.09),
    "muskox": (  # the likelihood at LaMa's estimates
        partial(HMM, 3, emission="gamma", durations="negative_binomial", stationary=True),
        muskox,
        -4654.764,
    ),
    "traffic": (partial(HMM, 2, emission="poisson"), traffic, -850.649),
    # From Stata and EViews, as statsmodels' tests and examples have them.
    "funds, regressors, 3 states": (partial(Regression, 3), funds_with_regressors, -180.806),
    "absolute returns": (
        partial(Regression, 2, covariance="diag"),
        lambda: {"x": regression.areturns},
        -745.798,
    ),
    "mumps": (without_intercepts, lambda: {"x": regression.mumpspc}, 131.7225),
    "GNP, 1 switching lag": (partial(Hamilton, order=1), lambda: {"x": GNP}, -186.7575),
    "GNP, 2 switching lags": (partial(Hamilton, order=2), lambda: {"x": GNP}, -179.3235),
}
