"""A Gaussian HMM in each library, at its fastest settings, behind one interface.

As a program it measures one library on one problem, so that each has a process's memory and
threads to itself. It needs only NumPy and that library, which may be in another environment.
"""

import pickle
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.timing import best_time, timed

ITERATIONS = 5
NOT_INSTALLED = 3  # the exit status


class Seqmodels:
    """Each class takes frames [B,T,D] and tables; `reset` goes back to those tables."""

    def __init__(
        self,
        x: np.ndarray,
        tables: dict[str, np.ndarray],
        dtype: str = "float32",
        backend: str = "cpu",
        device: str = "cpu",
    ) -> None:
        import torch

        from seqmodels.ops.recursion import use_backend

        self.x, self.backend = (
            torch.from_numpy(x.astype(dtype)).to(device),
            partial(use_backend, backend),
        )
        self.tables = {name: table.astype(dtype) for name, table in tables.items()}

    def reset(self) -> None:
        from seqmodels import HMM

        self.model = HMM(len(self.tables["start"])).set(**self.tables).to(self.x.device)

    def fit(self, iterations: int) -> np.ndarray:
        with self.backend():
            self.model.fit(self.x, max_iter=iterations, tol=0)
        return self.model.means.numpy(force=True)

    def viterbi(self) -> np.ndarray:
        with self.backend():
            return self.model.viterbi(self.x).numpy(force=True)


class Hmmlearn:
    def __init__(self, x: np.ndarray, tables: dict[str, np.ndarray], lengths: Any = None) -> None:
        self.x, self.tables = x.reshape(-1, x.shape[-1]).astype(float), tables
        self.lengths = lengths or [x.shape[1]] * len(x)

    def reset(self) -> None:
        from hmmlearn.hmm import GaussianHMM

        self.model = model = GaussianHMM(
            len(self.tables["start"]), "diag", init_params="", tol=-np.inf, implementation="scaling"
        )
        model.startprob_, model.transmat_, model.means_, model.covars_ = self.tables.values()

    def fit(self, iterations: int) -> np.ndarray:
        self.model.n_iter = self.model.monitor_.n_iter = iterations
        return self.model.fit(self.x, self.lengths).means_

    def viterbi(self) -> np.ndarray:
        return self.model.predict(self.x, self.lengths)


class Pomegranate:
    def __init__(self, x: np.ndarray, tables: dict[str, np.ndarray]) -> None:
        import torch

        self.x = torch.from_numpy(x)
        self.tables = [torch.from_numpy(table).float() for table in tables.values()]

    def reset(self) -> None:
        from pomegranate.distributions import Normal
        from pomegranate.hmm import DenseHMM

        start, matrix, means, variances = (table.clone() for table in self.tables)
        states = [Normal(*p, "diag", check_data=False) for p in zip(means, variances, strict=True)]
        self.model = DenseHMM(states, matrix, start, tol=0.0, check_data=False)
        self.model.tol = -np.inf

    def fit(self, iterations: int) -> np.ndarray:
        self.model.max_iter = iterations
        return np.stack([state.means for state in self.model.fit(self.x).distributions])

    def viterbi(self) -> np.ndarray:
        return self.model.viterbi(self.x).numpy()


class Dynamax:
    """Its `fit_em` compiles again on every call, so the same step is compiled here once."""

    def __init__(self, x: np.ndarray, tables: dict[str, np.ndarray]) -> None:
        import jax
        from dynamax.hidden_markov_model import DiagonalGaussianHMM

        start, matrix, means, variances = map(jax.numpy.asarray, tables.values())
        model, self.x = DiagonalGaussianHMM(*means.shape), jax.numpy.asarray(x)
        self.start, properties = model.initialize(
            initial_probs=start,
            transition_matrix=matrix,
            emission_means=means,
            emission_scale_diags=variances**0.5,
        )
        state = model.initialize_m_step_state(self.start, properties)

        def step(parameters: Any, x: Any) -> Any:
            statistics, _ = jax.vmap(partial(model.e_step, parameters))(x)
            return model.m_step(parameters, properties, statistics, state)[0]

        self.step = jax.jit(step)
        self.decode = jax.jit(jax.vmap(model.most_likely_states, (None, 0)))

    def reset(self) -> None:
        self.parameters = self.start

    def fit(self, iterations: int) -> np.ndarray:
        for _ in range(iterations):
            self.parameters = self.step(self.parameters, self.x)
        return np.asarray(self.parameters.emissions.means)

    def viterbi(self) -> np.ndarray:
        return np.asarray(self.decode(self.parameters, self.x))


LIBRARIES: dict[str, Any] = {
    "seqmodels": Seqmodels,
    "seqmodels, float64": partial(Seqmodels, dtype="float64"),
    "seqmodels, tensor path": partial(Seqmodels, backend="tensor"),
    "seqmodels, tensor path on the GPU": partial(Seqmodels, backend="tensor", device="cuda"),
    "seqmodels, Triton on the GPU": partial(Seqmodels, backend="triton", device="cuda"),
    "hmmlearn": Hmmlearn,
    "pomegranate": Pomegranate,
    "dynamax": Dynamax,
}


def measure(library: Any) -> dict[str, Any]:
    """The first calls give the answers, and take any compiling out of the later ones."""
    library.reset()
    first_decode, path = timed(library.viterbi)
    first_fit, means = timed(lambda: library.fit(1).copy())
    viterbi, em = first_decode, first_fit
    if first_fit < 2 or not isinstance(library, Pomegranate):  # which compiles nothing
        library.reset()
        viterbi = best_time(library.viterbi)
        em = best_time(lambda: library.fit(ITERATIONS), library.reset) / ITERATIONS
    first = first_decode + first_fit
    return {"means": means, "path": path.ravel(), "em": em, "viterbi": viterbi, "first": first}


def peak_megabytes() -> float:
    """Not `ru_maxrss`, which a process inherits from its parent."""
    status = Path("/proc/self/status")
    if not status.exists():
        return np.nan
    return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1024


def main(name: str, problem: str, answer: str) -> None:
    warnings.simplefilter("ignore")
    tables = dict(np.load(problem))
    try:
        result = measure(LIBRARIES[name](tables.pop("x"), tables))
    except ModuleNotFoundError:
        sys.exit(NOT_INSTALLED)
    result |= {key: result[key].tolist() for key in ("means", "path")}
    Path(answer).write_bytes(pickle.dumps(result | {"memory": peak_megabytes()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
