"""Benchmarks of `fit` including its initialisation and restarts, on small and large problems."""

from argparse import Namespace
from functools import partial

import numpy as np

from benchmarks import arrays, libraries, report
from benchmarks.report import agreement, milliseconds
from benchmarks.timing import best_time, timed
from seqmodels import ARHMM, HMM


def small(_: Namespace) -> None:
    """Time fits of 1,000 frames against hmmlearn, varying the initialisation and stopping rule."""
    peer = partial(report.peer("hmmlearn.hmm").GaussianHMM, 3, random_state=0)
    x, tables = arrays.problem(1, 1000, 3, 2)
    given = libraries.Seqmodels(x, tables, "float64"), libraries.Hmmlearn(x, tables)
    means = [library.reset() or library.fit(10) for library in given]
    times = [best_time(partial(library.fit, 10), library.reset, 0.5) for library in given]
    differ = agreement("small", np.ptp(means, 0).max(), 1e-3)
    rows = [["Overlapping", "Given tables, 10 iterations", *_times(*times), f"means by {differ}"]]

    overlapping = x[0].astype(float)
    truth = HMM(3).set(transition_matrix=0.85 * np.eye(3) + 0.05, means=[[0, 0], [4, 1], [1, 5]])
    distinct = truth.sample(1000).frames.numpy()
    ten = {"max_iter": 10, "tol": 0}, {"n_iter": 10, "tol": -np.inf}
    for frames, what, ours, theirs in (
        (overlapping, "One clustering each, 10 iterations", ten[0] | {"n_starts": 1}, ten[1]),
        (overlapping, "Our 10 starts and its one, 10 iterations", *ten),
        (overlapping, "Our defaults; it stops by our rule", {}, {"n_iter": 300, "tol": 1e-3}),
        (overlapping, "The defaults of each", {}, {}),
        (distinct, "The defaults of each", {}, {}),
    ):
        jobs = (
            lambda x=frames, settings=ours: HMM(3).fit(x, **settings),
            lambda x=frames, settings=theirs: peer(implementation="scaling", **settings).fit(x),
        )
        lead = float(jobs[0]().log_prob(frames)) - jobs[1]().score(frames)
        times = [best_time(job, seconds=0.5) for job in jobs]
        states = "Distinct" if frames is distinct else "Overlapping"
        rows.append([states, what, *_times(*times), f"our log-likelihood by {lead:+.1f}"])
    header = ["States", "Fit", "seqmodels, ms", "hmmlearn, ms", "Ratio", "The answers differ"]
    report.table("A small fit: 1,000 frames, 3 states, 2 features, float64", header, rows)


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
