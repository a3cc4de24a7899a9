"""Benchmarks of `fit` including its initialisation and restarts, on small and large problems."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks import arrays, libraries, report
from benchmarks.report import agreement, milliseconds
from benchmarks.timing import best_time, timed
from seqmodels import ARHMM, HMM

N_SEEDS = 30
MARGINS = 0.1, 1.0  # nats below the best log-likelihood, within which a fit has reached it
# hmmlearn's default of 10 iterations is seldom enough, so it also runs until it gains little.
STOPPING_RULES = {
    "its defaults": {},
    "tol=0.01": {"n_iter": 1000},
    "tol=0.001": {"n_iter": 1000, "tol": 1e-3},
}


def small(_: Namespace) -> None:
    """Time fits of 1,000 frames against hmmlearn, from given tables and then from scratch."""
    peer = partial(report.peer("hmmlearn.hmm").GaussianHMM, 3, implementation="scaling")
    x, tables = arrays.problem(1, 1000, 3, 2)
    given = libraries.Seqmodels(x, tables, "float64"), libraries.Hmmlearn(x, tables)
    means = [library.reset() or library.fit(10) for library in given]
    times = [best_time(partial(library.fit, 10), library.reset, 0.5) for library in given]
    row = [*_times(*times), agreement("small", np.ptp(means, 0).max(), 1e-3)]
    title = "Ten EM iterations from given tables: 1,000 frames, 3 states, 2 features, float64"
    report.table(title, ["seqmodels, ms", "hmmlearn, ms", "Ratio", "Means differ by"], [row])

    truth = HMM(3).set(transition_matrix=0.85 * np.eye(3) + 0.05, means=[[0, 0], [4, 1], [1, 5]])
    series = {"Overlapping": x[0].astype(float), "Distinct": truth.sample(1000).frames.numpy()}
    rows = []
    for states, frames in series.items():
        ours = _restarts(lambda seed: HMM(3, seed=seed), HMM.log_prob, frames)
        theirs = {
            rule: _restarts(
                lambda seed, v=options: peer(random_state=seed, **v), peer.func.score, frames
            )
            for rule, options in STOPPING_RULES.items()
        }
        best = max(levels.max() for _, levels in (ours, *theirs.values()))
        for margin in MARGINS:
            rule = min(theirs, key=lambda rule: time_to_reach(*theirs[rule], best - margin))
            times = [time_to_reach(*fits, best - margin) for fits in (ours, theirs[rule])]
            counts = [(levels >= best - margin).sum() for _, levels in (ours, theirs[rule])]
            rows.append([states, margin, *_times(*times), rule, "{} and {}".format(*counts)])
    header = ["States", "Within, nats", "seqmodels, ms", "hmmlearn, ms", "Ratio"]
    header += ["hmmlearn's quickest rule", f"Of {N_SEEDS} seeds, those that reach it"]
    report.table("The expected time to reach the best likelihood by restarts", header, rows)


def time_to_reach(seconds: float, levels: np.ndarray, goal: float) -> float:
    """Return the expected time of restarting until a fit's log-likelihood reaches `goal`.

    It is estimated from fits that took `seconds` in all, and that ended at `levels`.
    """
    return seconds / count if (count := (levels >= goal).sum()) else np.inf


def _restarts(
    new_model: Callable[[int], Any], score: Callable[[Any, np.ndarray], Any], frames: np.ndarray
) -> tuple[float, np.ndarray]:
    """Fit a model with each seed; return the total time and the log-likelihoods."""
    new_model(N_SEEDS).fit(frames)  # the first call may compile or import
    seconds, models = timed(lambda: [new_model(seed).fit(frames) for seed in range(N_SEEDS)])
    return seconds, np.array([float(score(model, frames)) for model in models])


def _times(ours: float, theirs: float) -> list[str]:
    return [milliseconds(ours), milliseconds(theirs), f"{theirs / ours:.2f}"]


def random_ar_hmm(seed: int, stay: float, strength: float, noise_differs: bool) -> ARHMM:
    """Return a random autoregressive HMM with 30 states, 10 features and 3 lags.

    `stay` is about the self-transition probability, and `strength` scales the autoregressive
    coefficients. With `noise_differs`, the states also differ in intercepts and noise covariances.
    """
    random, (n, lags, d) = np.random.default_rng(seed), (30, 3, 10)
    coefficients = random.normal(size=(n, lags, d, d)) / np.sqrt(lags * d)
    coefficients *= strength * np.array([1.3, 0.9, 0.6])[:, None, None]
    roots = np.eye(d) + 0.15 * noise_differs * random.normal(size=(n, d, d))
    moves = random.dirichlet(np.ones(n), n)
    return ARHMM(n, lags, covariance="full", seed=seed).set(
        transition_matrix=stay * np.eye(n) + (1 - stay) * moves,
        coefficients=coefficients,
        intercepts=0.3 * noise_differs * random.normal(size=(n, d)),
        covariances=roots @ roots.mT,
    )


def start(_: Namespace) -> None:
    """Time the default fit of a 30-state AR-HMM, and score its recovery of the true states."""
    rand_index = report.peer("sklearn.metrics").adjusted_rand_score
    # Compile the kernels before timing.
    ARHMM(2, covariance="full").fit(np.random.default_rng(0).normal(size=(99, 2)))
    rows = []
    for what, truth in {
        "Dynamics, intercepts and noise; 50 frames a visit": random_ar_hmm(0, 0.98, 0.5, True),
        "The same; 10 frames a visit": random_ar_hmm(1, 0.9, 0.5, True),
        "Weak dynamics alone; 20 frames a visit": random_ar_hmm(2, 0.95, 0.3, False),
    }.items():
        x, states = truth.sample(100_000)
        seconds, model = timed(partial(ARHMM(30, 3, covariance="full").fit, x))
        indices = [f"{rand_index(states, one.viterbi(x)):.3f}" for one in (model, truth)]
        rows.append([what, f"{seconds:.1f}", *indices])
    header = ["States differ in", "Seconds", "Adjusted Rand index", "The true model's"]
    report.table("The default fit of 30 AR states to 100,000 frames of 10 features", header, rows)
