"""Fully connected Gaussian HMMs through the public `fit` and `viterbi`."""

import os
import pickle
import subprocess
import sys
import tempfile
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks import libraries, report
from benchmarks.report import agreement, milliseconds
from benchmarks.timing import best_time

# Sequences, frames in each, states and features.
WORKLOADS = {"short": (3000, 42, 8, 39), "wide": (500, 200, 32, 39), "long": (1, 100_000, 8, 13)}
PEERS = ("hmmlearn", "pomegranate", "dynamax")


def problem(
    n_sequences: int, n_frames: int, n_states: int, n_features: int
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Frames from a sticky chain, and tables to start from. The states overlap, so that the
    posteriors are spread and pruning them flatters nobody."""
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


def arrays(options: Namespace) -> None:
    names = [name for name in libraries.LIBRARIES if "GPU" not in name or torch.cuda.is_available()]
    summary = []
    for workload, (n_sequences, n_frames, n_states, n_features) in WORKLOADS.items():
        x, tables = problem(*WORKLOADS[workload])
        with tempfile.TemporaryDirectory() as folder:
            np.savez(Path(folder, "problem.npz"), x=x, **tables)
            results = {name: _in_own_process(name, Path(folder), options) for name in names}
        found = {name: result for name, result in results.items() if result}
        ours = found["seqmodels"]
        report.table(
            f"`{workload}`: {n_sequences:,} x {n_frames:,} frames, {n_states} states, "
            f"{n_features} features",
            ["Library", "EM, ms", "Ratio", "Viterbi, ms", "Ratio", "First calls, s", "Peak MB"]
            + ["Means differ by", "Paths differ in"],
            [_row(f"{name} on {workload}", name, result, ours) for name, result in found.items()],
        )
        for name in results.keys() - found.keys():
            print(f"\nSkipped {name}: it is not installed.")
            names.remove(name)
        # Scores and statistics of [x, x * x]; then the sweep, the walk and the transition counts.
        operations = n_sequences * n_frames * n_states * (8 * n_features + 6 * n_states)
        row = [workload]
        for job in "em", "viterbi":
            times = [(found[name][job], name) for name in PEERS if name in found]
            row.append(f"{min(times)[0] / ours[job]:.1f} ({min(times)[1]})" if times else "")
        summary.append([*row, f"{operations / ours['em'] / report.matmul_rate():.0%}"])
    header = ["Workload", "EM iteration", "Viterbi", "EM's share of the matrix-product rate"]
    report.table("Times as fast as the fastest peer", header, summary)


def _in_own_process(name: str, folder: Path, options: Namespace) -> dict[str, Any] | None:
    python = options.dynamax if name == "dynamax" else sys.executable
    files = folder / "problem.npz", folder / "answer"
    # A peer keeps OpenMP's own defaults, not those that importing seqmodels sets.
    environment = {
        k: v for k, v in os.environ.items() if k not in ("GOMP_SPINCOUNT", "KMP_BLOCKTIME")
    }
    command = [python, "-m", libraries.__name__, name, *files]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], env=environment)
    if done.returncode == libraries.NOT_INSTALLED and name in PEERS:
        return None
    done.check_returncode()
    return pickle.loads(files[1].read_bytes())


def _row(what: str, name: str, result: dict[str, Any], ours: dict[str, Any]) -> list[str]:
    row = [name]
    for job in "em", "viterbi":
        row += [milliseconds(result[job]), f"{result[job] / ours[job]:.1f}"]
    means = np.abs(np.subtract(result["means"], ours["means"])).max()
    paths = np.not_equal(result["path"], ours["path"]).mean()
    row += [f"{result['first']:.1f}", f"{result['memory']:.0f}"]
    # The other float32 libraries do not normalise every frame, and drift on a long sequence.
    tolerance = 0.05 if name in ("pomegranate", "dynamax") else 1e-3
    return [*row, agreement(what, means, tolerance), agreement(what, paths, tolerance)]


def small(_: Namespace) -> None:
    report.peer("hmmlearn")
    x, tables = problem(1, 1000, 3, 2)
    ours, theirs = libraries.Seqmodels(x, tables, "float64"), libraries.Hmmlearn(x, tables)

    def from_k_means(library: Any, n_starts: int = 1) -> None:
        if library is ours:
            type(ours.model)(3).fit(ours.x[0], max_iter=10, tol=0, n_starts=n_starts)
        else:
            settings = {"tol": -np.inf, "implementation": "scaling", "random_state": 0}
            type(theirs.model)(3, "diag", n_iter=10, **settings).fit(theirs.x)

    means = [library.reset() or library.fit(10) for library in (ours, theirs)]
    rows = []
    for start, job, difference in (
        ("Given tables", lambda it: it.fit(10), agreement("small", np.ptp(means, 0).max(), 1e-3)),
        ("One clustering each", from_k_means, ""),
        ("The defaults: our 10 starts, its one", lambda it: from_k_means(it, 10), ""),
    ):
        job(ours)  # compiles what this start needs
        a, b = (best_time(partial(job, it), it.reset, 0.5) for it in (ours, theirs))
        rows.append([start, milliseconds(a), milliseconds(b), f"{b / a:.2f}", difference])
    header = ["Start", "seqmodels, ms", "hmmlearn, ms", "Ratio", "Means differ by"]
    report.table("A small fit: 1,000 frames, 3 states, 10 iterations, float64", header, rows)


def scaling(_: Namespace) -> None:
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
    report.table("Ten times the data: one EM iteration", ["", "ms", "ms", "Growth"], rows)
