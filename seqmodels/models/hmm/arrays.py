"""A hidden Markov model on your own arrays.

    p(x, s) = start[s[0]] * prod_t transition_matrix[s[t-1], s[t]] * prod_t p(x[t] | s[t])

Every method takes what `data.arrays.as_sequences` does, and answers in tensors of the same form.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from seqmodels.arrays import fitting, fused, generation
from seqmodels.arrays.evidence import Evidence
from seqmodels.arrays.named import LOCATIONS, NamedParameters
from seqmodels.arrays.online import OnlineFilter
from seqmodels.data.arrays import Sequences, as_sequences
from seqmodels.emissions.base import Emission
from seqmodels.emissions.discrete import Categorical, Poisson
from seqmodels.emissions.gaussian import GaussianMixture
from seqmodels.errors import SeqmodelsError, check_choice, check_counts
from seqmodels.ops.graph import NONE

EMISSIONS = ("gaussian", "categorical", "poisson")
MAX_WIDTH = 10**7


class Sample(NamedTuple):
    frames: Tensor  # [T,D], or symbols [T]
    states: Tensor  # [T]


class Forecast(NamedTuple):
    frames: Tensor  # [H,D] expected frames, or [H,V] probabilities of symbols
    states: Tensor  # [H,N] probabilities


class HMM(NamedParameters):
    """`emission` is "gaussian", "categorical", "poisson" or an `Emission` of your own.

    `n_features` and `n_symbols` are read from the first data or tables if they are left out.
    `max_duration` gives each state a learned distribution of durations, from 1 to that many frames.
    `variance_floor` is a share of the data's variance; `smoothing` is added to each symbol's count.

    Methods take `lengths` with a padded batch, `labels` that name the state of some frames and are
    -1 for the others, and `regressors` if the model has them.
    """

    given_first: bool | None = False  # see ARHMM

    def __init__(
        self,
        n_states: int,
        n_features: int | None = None,
        emission: str | Emission = "gaussian",
        n_components: int = 1,
        covariance: str = "diag",
        n_symbols: int | None = None,
        max_duration: int | None = None,
        variance_floor: float = 1e-6,
        smoothing: float = 1e-3,
        seed: int = 0,
    ) -> None:
        check_counts(n_states=n_states, n_components=n_components)
        optional = {"n_features": n_features, "n_symbols": n_symbols, "max_duration": max_duration}
        check_counts(**{name: count for name, count in optional.items() if count is not None})
        if not isinstance(emission, Emission):
            check_choice("emission", emission, EMISSIONS)
        check_choice("covariance", covariance, ("diag", "full"))
        if emission != "gaussian" and (n_components, covariance) != (1, "diag"):
            raise SeqmodelsError(f"n_components and covariance are for Gaussians, got {emission!r}")
        if not (variance_floor > 0 and smoothing >= 0):
            raise SeqmodelsError(
                f"expected variance_floor > 0 and smoothing >= 0, got {variance_floor}, {smoothing}"
            )
        super().__init__(n_states, max_duration)
        self.n_features, self.n_symbols, self.seed = n_features, n_symbols, seed
        self.n_components, self.covariance = n_components, covariance
        self.variance_floor, self.smoothing = variance_floor, smoothing
        self.kind, self._rng = (
            emission if isinstance(emission, str) else "own",
            np.random.default_rng(seed),
        )
        if isinstance(emission, Emission):
            if emission.n_columns != n_states:
                raise SeqmodelsError(
                    f"expected an emission of {n_states} columns, got {emission.n_columns}"
                )
            self.emission = emission
        elif width := n_symbols if emission == "categorical" else n_features:
            self._build(width)

    @torch.no_grad()
    def fit(
        self,
        x: Any,
        lengths: Any = None,
        *,
        labels: Any = None,
        regressors: Any = None,
        max_iter: int = 300,
        tol: float = 1e-6,
        n_starts: int = 10,
        viterbi: bool = False,
        prior: dict[str, Any] | None = None,
        prior_frames: float = 10.0,
    ) -> Self:
        """Run EM until the log-likelihood changes by less than `tol` a frame; see `report`.

        Parameters that were set or trained are the starting point. The others come from the best
        of `n_starts` clusterings. `prior` names tables, as `set` does, and pulls the estimates
        toward them as `prior_frames` frames in each state would.
        """
        check_counts(n_starts=n_starts)
        self.prepare(x, lengths)
        evidence = Evidence.of(self, x, lengths, labels, regressors)
        pull = partial(self._prior_statistics, prior or {}, prior_frames)
        with fitting.threads_for(evidence):
            if self.kind != "own":
                self._start(evidence, n_starts)
            self.report = fitting.run_em(evidence, max_iter, tol, pull, viterbi)
        return self

    def prepare(self, x: Any, lengths: Any = None) -> Self:
        """Take the number of features or symbols, and the precision, from data, without fitting."""
        if self.emission is None or self._is_blank():
            symbols = self.kind == "categorical"
            frames = as_sequences(x, lengths, missing=True, symbols=symbols).frames
            if self.emission is None:
                self._build(
                    max(1, int(frames.nan_to_num().max()) + 1) if symbols else frames.shape[1]
                )
            if frames.dtype == torch.float64:
                self.double()
            if frames.device.type != "cpu":
                self.to(frames.device)
        return self

    def log_prob(
        self, x: Any, lengths: Any = None, *, labels: Any = None, regressors: Any = None
    ) -> Tensor:
        """The log-likelihood of each sequence. For tensors it is differentiable, in them too."""
        first = x[0] if isinstance(x, list | tuple) and len(x) else x
        wanted = torch.is_grad_enabled() and isinstance(first, Tensor | Sequences)
        with torch.set_grad_enabled(wanted):
            evidence = Evidence.of(self, x, lengths, labels, regressors)
            return evidence.data.per_sequence(evidence.totals())

    forward = log_prob

    def posteriors(
        self, x: Any, lengths: Any = None, *, labels: Any = None, regressors: Any = None
    ) -> Any:
        """P(state | the whole sequence) for each frame: [T,N]."""
        evidence = Evidence.of(self, x, lengths, labels, regressors)
        return evidence.data.per_frame(evidence.posteriors())

    def viterbi(
        self, x: Any, lengths: Any = None, *, labels: Any = None, regressors: Any = None
    ) -> Any:
        """The likeliest states [T]; -1 on padding, and if the sequence is impossible."""
        evidence = Evidence.of(self, x, lengths, labels, regressors)
        source = fused.Fused(evidence) if fused.applies_to(evidence) else evidence
        return evidence.data.per_frame(source.best_states(), NONE)

    def filter(
        self, x: Any, lengths: Any = None, *, labels: Any = None, regressors: Any = None
    ) -> Any:
        """P(state | the frames so far) for each frame: [T,N]."""
        evidence = Evidence.of(self, x, lengths, labels, regressors)
        beliefs = [self.transitions.filter().advance(scores) for scores in evidence.each_scores()]
        chances = self.transitions.by_state(np.exp(np.concatenate(beliefs)))
        return evidence.data.per_frame(self._tensor(chances))

    def online(self) -> OnlineFilter:
        """A filter that takes frames as they arrive."""
        return OnlineFilter(self)

    def sample_paths(
        self,
        x: Any,
        n_paths: int = 1,
        lengths: Any = None,
        *,
        labels: Any = None,
        regressors: Any = None,
    ) -> Any:
        """Sequences of states [n_paths,T] drawn from their posterior."""
        check_counts(n_paths=n_paths)
        evidence = Evidence.of(self, x, lengths, labels, regressors)
        drawn = []
        for scores in evidence.each_scores():
            tracker = self.transitions.filter()
            paths = tracker.draw(scores, n_paths, self._rng)
            drawn.append(np.where(tracker.total > -np.inf, paths.T, NONE))
        found = evidence.data.per_frame(self._tensor(np.concatenate(drawn)), NONE)
        return [paths.mT for paths in found] if isinstance(found, list) else found.mT

    def sample(self, n_frames: int, *, after: Any = None, regressors: Any = None) -> Sample:
        """Draw a sequence, or a continuation of `after`. Regressors cover both."""
        check_counts(n_frames=n_frames)
        tracker, past, inputs = generation.having_seen(self, after, n_frames, regressors)
        states = tracker.draw(np.zeros((n_frames, self.n_states)), 1, self._rng)[0]
        frames = generation.draw_frames(self.emission, states, self._rng, past, inputs)
        return Sample(self._tensor(frames), self._tensor(states))

    def forecast(self, x: Any, n_frames: int = 1, *, regressors: Any = None) -> Forecast:
        """What to expect of the frames that follow one sequence. Regressors cover both."""
        check_counts(n_frames=n_frames)
        outlook = generation.having_seen(self, x, n_frames, regressors)
        frames, beliefs = generation.expected_frames(self.emission, *outlook)
        return Forecast(self._tensor(frames), self._tensor(self.transitions.by_state(beliefs)))

    def aic(self, x: Any, lengths: Any = None, *, regressors: Any = None) -> float:
        """Akaike's information criterion; lower is better."""
        return self._criterion(Evidence.of(self, x, lengths, None, regressors), 2)

    def bic(self, x: Any, lengths: Any = None, *, regressors: Any = None) -> float:
        """The Bayesian information criterion; lower is better."""
        evidence = Evidence.of(self, x, lengths, None, regressors)
        n_seen = int((~evidence.data.frames.isnan()).any(1).sum())
        return self._criterion(evidence, math.log(max(1, n_seen)))

    def split(self, n_components: int) -> Self:
        """Grow every state's Gaussian mixture to this size. `fit` then goes on from there."""
        if not isinstance(self.built_emission(), GaussianMixture):
            raise SeqmodelsError(f"only Gaussians can be split, got {type(self.emission).__name__}")
        self.emission.split(torch.full((self.n_states,), n_components))
        self.n_components = self.emission.n_components
        return self

    def settings(self) -> dict[str, Any]:
        settings = super().settings()
        return (
            settings | {"emission": self.kind}
            if "emission" in settings and self.kind != "own"
            else settings
        )

    def conditioned(self, emission: Emission) -> Emission:
        """The emission as it scores whole sequences."""
        return emission

    def _start(self, evidence: Evidence, n_starts: int) -> None:
        kept = self._kept()
        if self.kind == "gaussian" and bool((self.emission.spread == 1).all()):
            fitting.start_flat(self.emission, evidence.data, kept)
        # Clusters would not line up with states whose place is already known.
        if not any(value is _locations(self.emission) for value in kept):
            rng = np.random.default_rng(self.seed)
            fitting.start_from_guesses(evidence, self.emission, kept, n_starts, rng)

    def _build(self, width: int) -> None:
        if width > MAX_WIDTH:
            raise SeqmodelsError(f"expected up to {MAX_WIDTH:,} symbols or features, got {width:,}")
        self.n_features, self.n_symbols = (
            (1, width) if self.kind == "categorical" else (width, None)
        )
        emission = self._new_emission(width)
        # States that start apart can be trained by gradient.
        apart = _locations(emission)
        apart.data += torch.randn(apart.shape, generator=torch.Generator().manual_seed(self.seed))
        self.emission = emission.to(self.transitions.logits)
        self._note_blank()

    def _new_emission(self, width: int) -> Emission:
        if self.kind == "categorical":
            return Categorical(self.n_states, width, self.smoothing)
        if self.kind == "poisson":
            return Poisson(self.n_states, width)
        return GaussianMixture(
            self.n_states, width, self.n_components, self.covariance, self.variance_floor
        )

    @torch.no_grad()
    def _criterion(self, evidence: Evidence, price: float) -> float:
        return price * self.n_parameters - 2 * float(evidence.totals().sum())

    def _tensor(self, array: np.ndarray) -> Tensor:
        like = self.transitions.logits
        return torch.as_tensor(
            array, dtype=like.dtype if array.dtype.kind == "f" else None, device=like.device
        )


def _locations(emission: Emission) -> Tensor:
    """The parameter that tells one of our emissions' states apart."""
    parameters = dict(emission.named_parameters())
    return next(parameters[name] for name in LOCATIONS if name in parameters)
