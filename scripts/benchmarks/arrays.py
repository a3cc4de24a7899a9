"""Benchmarks of fully connected HMMs on synthetic arrays, through `fit` and `viterbi`."""

import os
import pickle
import subprocess
import sys
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks import libraries, report
from benchmarks.report import agreement, milliseconds
from benchmarks.timing import best_time

# The numbers of sequences, frames in each sequence, states and features.
WORKLOADS = {"short": (3000, 42, 8, 39), "wide": (500, 200, 32, 39), "long": (1, 100_000, 8, 13)}
PEERS = ("hmmlearn", "pomegranate", "dynamax")
OURS = "seqmodels, float64"  # the row that ratios are relative to
EMISSIONS_WORKLOAD = (300, 200, 8, 13)  # with 4 components, 20 symbols or 2 lags


def problem(
    n_sequences: int, n_frames: int, n_states: int, n_features: int
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return random frames `[B, T, D]` from a Gaussian HMM, and initial parameters for fitting it.

    The states persist for several frames. Their Gaussians overlap, so that the posteriors are
    spread out and no library gains by pruning them.
    """
    random, shape = np.random.default_rng(0), (n_states, n_features)
    visits = (random.random(n_sequences * n_frames) < 0.2).cumsum()
    states = random.integers(n_states, size=visits[-1] + 1)[visits].reshape(n_sequences, n_frames)
    means = 0.3 * random.normal(size=shape)
    x = means.astype(np.float32)[states]
    x += random.standard_normal(x.shape, np.float32)
    return x, {
        "start": np.full(n_states, 1 / n_states),
        "transition_matrix": (np.eye(n_states) + random.dirichlet([5] * n_states, n_states)) / 2,
        "means": means + 0.1 * random.normal(size=shape),
        "variances": np.ones(shape),
    }


def emission_problem(kind: str) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return benchmark frames and initial HMM parameters for one kind of emission.

    `kind` is a value of `libraries.KINDS`. The states' distributions overlap.
    """
    x, tables = problem(*EMISSIONS_WORKLOAD)
    random, (n_states, n_features) = np.random.default_rng(1), tables["means"].shape
    means, variances = tables.pop("means"), tables.pop("variances")
    covariances = np.tile(np.eye(n_features) + 0.05, (n_states, 1, 1))
    if kind == "mixture":
        means = means[:, None] + 0.3 * random.normal(size=(n_states, 4, n_features))
        emission = {
            "weights": np.full((n_states, 4), 0.25),
            "means": means,
            "variances": 1 + 0 * means,
        }
    elif kind == "poisson":
        x, emission = random.poisson(5 * np.exp(0.3 * x)), {"rates": 5 * np.exp(0.3 * means)}
    elif kind == "categorical":
        x = (10 + 3 * x[..., :1]).clip(0, 19).astype(int)
        emission = {"probabilities": random.dirichlet([5] * 20, n_states)}
    elif kind == "autoregressive":
        coefficients = 0.02 * random.normal(size=(n_states, 2, n_features, n_features))
        emission = {"coefficients": coefficients, "intercepts": means, "covariances": covariances}
    elif kind == "full":
        emission = {"means": means, "covariances": covariances}
    else:
        emission = {"means": means, "variances": variances}
    return x, tables | emission


def arrays(options: Namespace) -> None:
    """Time EM and Viterbi for a diagonal Gaussian HMM in every library, on each workload."""
    names = [name for name in libraries.LIBRARIES if "GPU" not in name or torch.cuda.is_available()]
    summary = []
    for workload, (n_sequences, n_frames, n_states, n_features) in WORKLOADS.items():
        shape = f"{n_sequences:,} x {n_frames:,} frames, {n_states} states, {n_features} features"
        title = f"`{workload}`: {shape}"
        measured = _compare(title, *problem(*WORKLOADS[workload]), names, options)
        # For each frame and state: 8D operations for the scores and statistics of [x, x * x], and
        # 6S for the forward and backward passes and the transition counts.
        operations = n_sequences * n_frames * n_states * (8 * n_features + 6 * n_states)
        share = operations / measured["seqmodels"]["em"] / report.matmul_rate()
        summary.append([workload, *_speedups(measured), f"{share:.0%}"])
    header = [
        "Workload",
        "EM iteration",
        "Viterbi",
        "Float32 EM's share of the matrix-product rate",
    ]
    report.table("Times as fast as the fastest peer, in float64", header, summary)


def emissions(options: Namespace) -> None:
    """Time EM and Viterbi for each kind of emission, in every library that supports it."""
    names, summary = [OURS, *PEERS], []
    for kind in reversed(libraries.KINDS.values()):
        measured = _compare(f"Emission: {kind}", *emission_problem(kind), names, options)
        times = [
            milliseconds(measured[name]["em"]) if name in measured else ""
            for name in (OURS, *PEERS)
        ]
        summary.append([kind, *times, *_speedups(measured)])
    header = ["Emission", "seqmodels, ms", *(f"{name}, ms" for name in PEERS)]
    report.table(
        "Each emission: {:,} x {} frames, {} states, {} features, float64".format(
            *EMISSIONS_WORKLOAD
        ),
        [*header, "EM iteration: times as fast as the fastest", "Viterbi"],
        summary,
    )


def _compare(
    title: str, x: np.ndarray, tables: dict[str, np.ndarray], names: list[str], options: Namespace
) -> dict[str, Any]:
    """Measure the named libraries on one problem, print a table, and return the results by name.

    A library that is not installed is removed from `names`, so that later calls skip it.
    """
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "problem.npz"), x=x, **tables)
        results = {name: _measure_in_subprocess(name, Path(folder), options) for name in names}
    measured = {name: result for name, result in results.items() if result}
    report.table(
        title,
        ["Library", "EM, ms", "Ratio", "Viterbi, ms", "Ratio", "First calls, s", "Peak MB"]
        + ["Means differ by", "Paths differ in"],
        [
            _row(f"{name} on {title}", name, result, measured[OURS])
            for name, result in measured.items()
        ],
    )
    for name in [name for name, result in results.items() if result is None]:
        print(f"\nSkipped {name}: it is not installed.")
        names.remove(name)
    return measured


def _speedups(measured: dict[str, Any]) -> list[str]:
    """Return table cells for EM and Viterbi: the fastest other library's time divided by ours."""
    cells = []
    for job in "em", "viterbi":
        times = [(measured[name][job], name) for name in PEERS if name in measured]
        cells.append(
            f"{min(times)[0] / measured[OURS][job]:.1f} ({min(times)[1]})" if times else ""
        )
    return cells


def _measure_in_subprocess(name: str, folder: Path, options: Namespace) -> dict[str, Any] | None:
    """Measure one library on the folder's `problem.npz`, in a new process.

    Returns None if the library is not installed, and an empty dict if it lacks the emission.
    """
    python = options.dynamax if name == "dynamax" else sys.executable
    files = folder / "problem.npz", folder / "answer"
    # Every library starts with OpenMP's default spin settings.
    environment = {
        k: v for k, v in os.environ.items() if k not in ("GOMP_SPINCOUNT", "KMP_BLOCKTIME")
    }
    command = [python, "-m", libraries.__name__, name, *files]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], env=environment)
    if done.returncode == libraries.NOT_INSTALLED and name in PEERS:
        return None
    if done.returncode == libraries.NOT_OFFERED:
        return {}
    done.check_returncode()
    return pickle.loads(files[1].read_bytes())


def _row(what: str, name: str, result: dict[str, Any], ours: dict[str, Any]) -> list[str]:
    """Return one library's table cells, and check its means and paths against `ours`.

    `what` names the comparison in the failure message.
    """
    row = [name]
    for job in "em", "viterbi":
        row += [milliseconds(result[job]), f"{result[job] / ours[job]:.1f}"]
    means = np.abs(np.subtract(result["means"], ours["means"])).max()
    paths = np.not_equal(result["path"], ours["path"]).mean()
    row += [f"{result['first']:.1f}", f"{result['memory']:.0f}"]
    # dynamax has weak priors that cannot be switched off, and pomegranate keeps sums in float32.
    tolerance = 0.05 if name in ("pomegranate", "dynamax") else 1e-3
    return [*row, agreement(what, means, tolerance), agreement(what, paths, tolerance)]


def scaling(_: Namespace) -> None:
    """Time one EM iteration with ten times the frames, and with ten times the sequences."""

    def em(*shape: int) -> float:
        library = libraries.Seqmodels(*problem(*shape, 8, 13))
        library.reset()
        library.fit(1)
        return best_time(lambda: library.fit(3), library.reset, 1.5) / 3

    rows = []
    for what, small, large in (
        ("100,000 to 1,000,000 frames", em(1, 10**5), em(1, 10**6)),
        ("3,000 to 30,000 sequences of 42 frames", em(3000, 42), em(30_000, 42)),
    ):
        rows.append([what, milliseconds(small), milliseconds(large), f"{large / small:.1f}"])
    header = ["", "Smaller, ms", "Larger, ms", "Growth"]
    report.table("Ten times the data: one EM iteration", header, rows)
