"""Adapters that give each library's HMM one interface, at that library's fastest settings.

An adapter is built from frames `[B, T, D]` and a dict of initial parameters, and has three methods:

    reset()           restores the initial parameters
    fit(iterations)   runs EM, and returns the emission means (or intercepts, rates or symbol
                      probabilities), by which the libraries' answers are compared
    viterbi()         returns the best state sequences

The other libraries compute in float64, and raise NotImplementedError for an emission they lack.

As a program, this module measures one library on one problem, so that each has its own process's
memory and threads. It needs only NumPy and that library, which may be in another environment.
"""

import pickle
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.timing import best_time, timed

ITERATIONS = 5  # of EM, in each timed fit
NOT_INSTALLED, NOT_OFFERED = 3, 4  # exit statuses
# The parameter that identifies each kind of emission. The first one present decides.
KINDS = {
    "coefficients": "autoregressive",
    "weights": "mixture",
    "covariances": "full",
    "variances": "diagonal",
    "rates": "poisson",
    "probabilities": "categorical",
}


def kind_of(tables: dict[str, np.ndarray]) -> str:
    """Return the kind of emission, such as "mixture", that a dict of HMM parameters describes."""
    return next(kind for name, kind in KINDS.items() if name in tables)


class Seqmodels:
    """The benchmark's adapter for `seqmodels.HMM` and `seqmodels.ARHMM`."""

    def __init__(
        self,
        x: np.ndarray,
        tables: dict[str, np.ndarray],
        dtype: str = "float32",
        backend: str = "cpu",
        device: str = "cpu",
    ) -> None:
        import torch

        from seqmodels.ops.backends import use_backend

        self.x, self.backend = (
            torch.from_numpy(x.astype(dtype)).to(device),
            partial(use_backend, backend),
        )
        self.tables = {name: table.astype(dtype) for name, table in tables.items()}

    def reset(self) -> None:
        from seqmodels import ARHMM, HMM

        kind, n_states = kind_of(self.tables), len(self.tables["start"])
        if kind == "autoregressive":
            model = ARHMM(n_states, self.tables["coefficients"].shape[1], covariance="full")
        elif kind in ("poisson", "categorical"):
            model = HMM(n_states, emission=kind, smoothing=0)
        else:
            n_components = self.tables["weights"].shape[1] if kind == "mixture" else 1
            model = HMM(
                n_states, None, "gaussian", n_components, "full" if kind == "full" else "diag"
            )
        self.model = model.set(**self.tables).to(self.x.device)

    def fit(self, iterations: int) -> np.ndarray:
        with self.backend():
            self.model.fit(self.x, max_iter=iterations, tol=0)
        name = next(
            k for k in ("means", "intercepts", "rates", "probabilities") if k in self.tables
        )
        return getattr(self.model, name).numpy(force=True)

    def viterbi(self) -> np.ndarray:
        with self.backend():
            return self.model.viterbi(self.x).numpy(force=True)


class Hmmlearn:
    """The benchmark's adapter for hmmlearn. With `lengths`, `x` is concatenated sequences."""

    NAMES = {
        "start": "startprob_",
        "transition_matrix": "transmat_",
        "probabilities": "emissionprob_",
        "rates": "lambdas_",
        "weights": "weights_",
        "means": "means_",
        "variances": "covars_",
        "covariances": "covars_",
    }

    def __init__(self, x: np.ndarray, tables: dict[str, np.ndarray], lengths: Any = None) -> None:
        self.kind, self.tables = kind_of(tables), tables
        if self.kind == "autoregressive":
            raise NotImplementedError
        is_discrete = self.kind in ("poisson", "categorical")
        self.x = x.reshape(-1, x.shape[-1]).astype(int if is_discrete else float)
        self.lengths = lengths or [x.shape[1]] * len(x)

    def reset(self) -> None:
        from hmmlearn import hmm

        make = {
            "diagonal": hmm.GaussianHMM,
            "full": partial(hmm.GaussianHMM, covariance_type="full"),
            "mixture": partial(hmm.GMMHMM, n_mix=np.shape(self.tables.get("weights", [[]]))[1]),
            "poisson": hmm.PoissonHMM,
            "categorical": hmm.CategoricalHMM,
        }[self.kind]
        self.model = make(
            len(self.tables["start"]), init_params="", tol=-np.inf, implementation="scaling"
        )
        for name, table in self.tables.items():
            setattr(self.model, self.NAMES[name], table.copy())
        if self.kind == "mixture":  # its `fit` would run k-means, and then discard the result
            self.model.n_features = self.x.shape[1]
            self.model._init = lambda *_: None

    def fit(self, iterations: int) -> np.ndarray:
        self.model.n_iter = self.model.monitor_.n_iter = iterations
        name = next(k for k in ("means", "rates", "probabilities") if k in self.tables)
        return getattr(self.model.fit(self.x, self.lengths), self.NAMES[name])

    def viterbi(self) -> np.ndarray:
        return self.model.predict(self.x, self.lengths)


class Pomegranate:
    """The benchmark's adapter for pomegranate's `DenseHMM`."""

    def __init__(self, x: np.ndarray, tables: dict[str, np.ndarray]) -> None:
        import torch

        self.kind = kind_of(tables)
        if self.kind == "autoregressive":
            raise NotImplementedError
        torch.set_default_dtype(torch.float64)
        self.x = torch.from_numpy(x.astype(int if self.kind == "categorical" else float))
        self.tables = {name: torch.from_numpy(table) for name, table in tables.items()}

    def reset(self) -> None:
        from pomegranate.hmm import DenseHMM

        start, matrix, *tables = (table.clone() for table in self.tables.values())
        states = [self._state(*parameters) for parameters in zip(*tables, strict=True)]
        self.model = DenseHMM(states, matrix, start, tol=0.0, check_data=False)
        self.model.tol = -np.inf

    def fit(self, iterations: int) -> np.ndarray:
        self.model.max_iter = iterations
        states = self.model.fit(self.x).distributions
        if self.kind == "mixture":
            return np.array(
                [[part.means.numpy() for part in state.distributions] for state in states]
            )
        name = {"poisson": "lambdas", "categorical": "probs"}.get(self.kind, "means")
        return np.stack([getattr(state, name).flatten() for state in states])

    def viterbi(self) -> np.ndarray:
        return self.model.viterbi(self.x).numpy()

    def _state(self, *tables: Any) -> Any:
        """Build one state's pomegranate distribution from that state's emission parameters."""
        from pomegranate.distributions import Categorical, Normal, Poisson
        from pomegranate.gmm import GeneralMixtureModel

        if self.kind == "mixture":
            parts = [
                Normal(*parameters, "diag", check_data=False)
                for parameters in zip(*tables[1:], strict=True)
            ]
            return GeneralMixtureModel(parts, tables[0], check_data=False)
        if self.kind == "categorical":
            return Categorical(tables[0][None], check_data=False)
        if self.kind == "poisson":
            return Poisson(*tables, check_data=False)
        return Normal(*tables, "full" if self.kind == "full" else "diag", check_data=False)


class Dynamax:
    """The benchmark's adapter for dynamax.

    dynamax's `fit_em` recompiles on every call, so this compiles the same EM step once instead.
    """

    def __init__(self, x: np.ndarray, tables: dict[str, np.ndarray]) -> None:
        import jax

        jax.config.update("jax_enable_x64", True)
        self.kind = kind_of(tables)
        model, emission = self._model({k: jax.numpy.asarray(v) for k, v in tables.items()})
        self.start, properties = model.initialize(
            initial_probs=jax.numpy.asarray(tables["start"]),
            transition_matrix=jax.numpy.asarray(tables["transition_matrix"]),
            **{f"emission_{name}": table for name, table in emission.items()},
        )
        state = model.initialize_m_step_state(self.start, properties)
        x = jax.numpy.asarray(x.astype(int if self.kind == "categorical" else float))
        self.data = x, jax.vmap(model.compute_inputs)(x) if self.kind == "autoregressive" else None

        def step(parameters: Any, x: Any, inputs: Any) -> Any:
            statistics, _ = jax.vmap(partial(model.e_step, parameters))(x, inputs)
            return model.m_step(parameters, properties, statistics, state)[0]

        self.step, self.compared_parameter = jax.jit(step), next(iter(emission))
        self.decode = jax.jit(jax.vmap(model.most_likely_states, (None, 0, 0)))

    def reset(self) -> None:
        self.parameters = self.start

    def fit(self, iterations: int) -> np.ndarray:
        for _ in range(iterations):
            self.parameters = self.step(self.parameters, *self.data)
        return np.asarray(getattr(self.parameters.emissions, self.compared_parameter)).squeeze()

    def viterbi(self) -> np.ndarray:
        return np.asarray(self.decode(self.parameters, *self.data))

    def _model(self, tables: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """Return the dynamax model, and its emission parameters under dynamax's names.

        The first parameter is the one that `fit` returns for comparison with other libraries.
        """
        from dynamax import hidden_markov_model as hmm

        if self.kind == "autoregressive":
            n_states, n_lags, width, _ = tables["coefficients"].shape
            weights = tables["coefficients"].transpose(0, 2, 1, 3).reshape(n_states, width, -1)
            emission = {
                "biases": tables["intercepts"],
                "weights": weights,
                "covariances": tables["covariances"],
            }
            return hmm.LinearAutoregressiveHMM(n_states, width, n_lags), emission
        if self.kind == "categorical":
            n_states, n_symbols = tables["probabilities"].shape
            return hmm.CategoricalHMM(n_states, 1, n_symbols), {
                "probs": tables["probabilities"][:, None]
            }
        if self.kind == "poisson":
            return hmm.PoissonHMM(*tables["rates"].shape), {"rates": tables["rates"]}
        shape, emission = tables["means"].shape, {"means": tables["means"]}
        if self.kind == "full":
            return hmm.GaussianHMM(*shape), emission | {"covariances": tables["covariances"]}
        emission["scale_diags"] = tables["variances"] ** 0.5
        if self.kind == "mixture":
            return hmm.DiagonalGaussianMixtureHMM(*shape), emission | {"weights": tables["weights"]}
        return hmm.DiagonalGaussianHMM(*shape), emission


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
    """Time one EM iteration and one Viterbi decoding with a library's adapter.

    Returns those seconds as "em" and "viterbi". The first call of each is timed separately, as
    "first", because it includes any compilation. Those calls also give the answers that are
    compared between libraries, "means" and "path".
    """
    library.reset()
    first_decode, path = timed(library.viterbi)
    first_fit, means = timed(lambda: library.fit(1).copy())
    viterbi, em = first_decode, first_fit
    # pomegranate compiles nothing, so a slow first call is not repeated.
    if first_fit < 2 or not isinstance(library, Pomegranate):
        library.reset()
        viterbi = best_time(library.viterbi)
        em = best_time(lambda: library.fit(ITERATIONS), library.reset) / ITERATIONS
    first = first_decode + first_fit
    return {"means": means, "path": path.ravel(), "em": em, "viterbi": viterbi, "first": first}


def peak_megabytes() -> float:
    """Return this process's peak resident memory in MB, or NaN on a system without /proc.

    `ru_maxrss` is not used, because a process inherits that value from its parent.
    """
    status = Path("/proc/self/status")
    if not status.exists():
        return np.nan
    return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1024


def main(name: str, problem: str, answer: str) -> None:
    """Measure library `name` on the .npz file `problem`, and pickle the result to `answer`."""
    warnings.simplefilter("ignore")
    tables = dict(np.load(problem))
    try:
        result = measure(LIBRARIES[name](tables.pop("x"), tables))
    except ModuleNotFoundError:
        sys.exit(NOT_INSTALLED)
    except NotImplementedError:
        sys.exit(NOT_OFFERED)
    result |= {key: result[key].tolist() for key in ("means", "path")}
    Path(answer).write_bytes(pickle.dumps(result | {"memory": peak_megabytes()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
