"""A hidden Markov model on your own arrays.

    p(x, s) = start[s[0]] * prod_t transition_matrix[s[t-1], s[t]] * prod_t p(x[t] | s[t])

Every method takes what `data.arrays.as_sequences` does, and answers in the same form.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from seqmodels.arrays import diagnostics, fitting, output
from seqmodels.arrays.analysis import StatisticalAnalysis
from seqmodels.arrays.chains.covariates import CovariateChain
from seqmodels.arrays.chains.markov import Chain
from seqmodels.arrays.generation import Continuation
from seqmodels.arrays.gradients import without_gradient
from seqmodels.arrays.initialisation import restarts
from seqmodels.arrays.input.labels import Names, names_in
from seqmodels.arrays.input.observations import Observations, named_columns, values_beside
from seqmodels.arrays.input.sequences import Sequences, as_sequences
from seqmodels.arrays.online import OnlineFilter
from seqmodels.arrays.other_names import names_checked
from seqmodels.arrays.output import FORMS
from seqmodels.base.errors import SeqmodelsError, check_choice, check_counts
from seqmodels.emissions.base import Emission, Statistics
from seqmodels.emissions.families.registry import FAMILIES, build_family
from seqmodels.emissions.gaussian.mixture import COVARIANCES
from seqmodels.emissions.per_column import PerColumn
from seqmodels.ops.graph import NONE

MAX_WIDTH = 10**7


class Sample(NamedTuple):
    frames: Any  # [T,D], or symbols [T]
    states: Any  # [T]


class Forecast(NamedTuple):
    frames: Any  # [H,D] expected frames, or [H,V] probabilities of symbols
    states: Any  # [H,N] probabilities


class HMM(StatisticalAnalysis):
    """`emission` is the name of a family, such as "gaussian", "categorical" or "gamma"; a dict of
    those by column; or an `Emission` of your own.

    `n_features`, `n_symbols`, `n_covariates` and the `symbols`' labels are read from the first data
    or tables if they are left out. `max_duration` gives each state a learned distribution of
    durations, from 1 to that many frames. With `stationary` the start is the matrix's stationary
    distribution, and with `ends` each state has a probability of ending the sequence.
    `variance_floor` is a share of the data's variance; `smoothing` is added to each symbol's count,
    and `sticky` to each state's count of staying. `output` is "tensor" or "pandas".

    Methods take `lengths` with a padded batch, `labels` that name the state of some frames and are
    -1 for the others, `regressors` if the model has them, and `covariates`, of which row t governs
    the move into frame t. The last three may also be names of the data's columns.
    """

    @names_checked
    def __init__(
        self,
        n_states: int,
        n_features: int | None = None,
        emission: str | Mapping[str, str] | Emission = "gaussian",
        n_components: int = 1,
        covariance: str = "diag",
        n_symbols: int | Mapping[str, int] | None = None,
        max_duration: int | None = None,
        variance_floor: float = 1e-6,
        smoothing: float = 1e-3,
        seed: int = 0,
        stationary: bool = False,
        ends: bool = False,
        sticky: float = 0.0,
        n_covariates: int | None = None,
        symbols: Sequence[str] | None = None,
        output: str = "tensor",
    ) -> None:
        check_counts(n_states=n_states, n_components=n_components)
        sizes = {
            "n_features": n_features,
            "max_duration": max_duration,
            "n_covariates": n_covariates,
        }
        sizes |= n_symbols if isinstance(n_symbols, Mapping) else {"n_symbols": n_symbols}
        check_counts(**{name: count for name, count in sizes.items() if count is not None})
        check_choice("covariance", covariance, COVARIANCES)
        check_choice("output", output, FORMS)
        if emission != "gaussian" and (n_components, covariance) != (1, "diag"):
            raise SeqmodelsError(f"n_components and covariance are for Gaussians, got {emission!r}")
        if not (variance_floor > 0 and smoothing >= 0):
            raise SeqmodelsError(
                f"expected variance_floor > 0 and smoothing >= 0, got {variance_floor}, {smoothing}"
            )
        if not 0 <= sticky < math.inf or (sticky and max_duration):
            raise SeqmodelsError(
                f"expected sticky from 0 up, and 0 with max_duration, got {sticky}"
            )
        self.n_states, self.n_features, self.n_symbols = n_states, n_features, n_symbols
        self.n_components, self.covariance, self.seed = n_components, covariance, seed
        self.variance_floor, self.smoothing, self.sticky = variance_floor, smoothing, sticky
        self.max_duration, self.stationary, self.ends = max_duration, stationary, ends
        self.n_covariates, self.output = n_covariates, output
        self.family = None if isinstance(emission, Emission) else _checked_family(emission)
        self._rng, self._awaits_precision = np.random.default_rng(seed), self.family is None
        super().__init__(self._new_chain())
        if isinstance(emission, Emission):
            self._adopt(emission)
        else:
            self._build_if_sized(symbols)

    @names_checked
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
        covariates: Any = None,
        progress: bool = False,
    ) -> Self:
        """Run EM until the log-likelihood changes by less than `tol` a frame; see `report`.

        Parameters that were set or trained are the starting point. The others come from the best
        of `n_starts` clusterings. `prior` names tables, as `set` does, and pulls the estimates
        toward them as `prior_frames` frames in each state would. `progress` shows a bar.
        """
        check_counts(n_starts=n_starts)
        self._prepare(x, lengths, labels, {"regressors": regressors, "covariates": covariates})
        seen = Observations.of(self, x, lengths, labels, regressors, covariates)
        objective = fitting.EMWithPrior(partial(self._priors, prior or {}, prior_frames), viterbi)
        with fitting.fitting_to(seen, is_thread_safe=self.family is not None):
            restarts.start(seen, self.emission, self._kept(), n_starts, self.seed, progress)
            self.report = fitting.run_em(seen, max_iter, tol, objective, progress)
        self._warn_of_a_doubtful_fit(seen)
        return self

    def prepare(self, x: Any, lengths: Any = None) -> Self:
        """Take the features or symbols, their names and the precision from data; do not fit."""
        self._prepare(x, lengths, None, {})
        return self

    def log_prob(
        self,
        x: Any,
        lengths: Any = None,
        *,
        labels: Any = None,
        regressors: Any = None,
        covariates: Any = None,
    ) -> Any:
        """The log-likelihood of each sequence. It is differentiable, in the inputs too, if `x`, the
        regressors or the covariates are tensors."""
        is_tensor = any(map(_holds_tensors, (x, regressors, covariates)))
        with torch.set_grad_enabled(torch.is_grad_enabled() and is_tensor):
            seen = Observations.of(self, x, lengths, labels, regressors, covariates)
            totals = seen.totals()
        if is_tensor:
            return seen.data.per_sequence(totals)
        if self._gives_pandas():
            return output.per_sequence(seen.data, totals, "log_prob")
        return without_gradient(seen.data.per_sequence(totals))

    forward = log_prob

    def posteriors(
        self,
        x: Any,
        lengths: Any = None,
        *,
        labels: Any = None,
        regressors: Any = None,
        covariates: Any = None,
    ) -> Any:
        """P(state | the whole sequence) for each frame: [T,N]."""
        seen = Observations.of(self, x, lengths, labels, regressors, covariates)
        return self._per_frame(seen.data, seen.posteriors(), "state")

    def viterbi(
        self,
        x: Any,
        lengths: Any = None,
        *,
        labels: Any = None,
        regressors: Any = None,
        covariates: Any = None,
    ) -> Any:
        """The likeliest states [T]; -1 on padding, and if the sequence is impossible."""
        seen = Observations.of(self, x, lengths, labels, regressors, covariates)
        return self._per_frame(seen.data, seen.best_states(), "state", NONE)

    def filter(
        self,
        x: Any,
        lengths: Any = None,
        *,
        labels: Any = None,
        regressors: Any = None,
        covariates: Any = None,
    ) -> Any:
        """P(state | the frames so far) for each frame: [T,N]."""
        seen = Observations.of(self, x, lengths, labels, regressors, covariates)
        beliefs = [self.transitions.filter().advance(scores) for scores in seen.graph_scores()]
        chances = self.transitions.by_state(np.exp(np.concatenate(beliefs)))
        return self._per_frame(seen.data, self._tensor(chances), "state")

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
        covariates: Any = None,
    ) -> Any:
        """Sequences of states [n_paths,T] drawn from their posterior; in pandas, a column each."""
        check_counts(n_paths=n_paths)
        seen = Observations.of(self, x, lengths, labels, regressors, covariates)
        chain, drawn = self.transitions, []
        for scores in seen.graph_scores(ended=True):
            forward = chain.filter()
            paths = chain.state_of(chain.emission_columns[forward.draw(scores, n_paths, self._rng)])
            drawn.append(np.where(forward.total > -np.inf, paths.T, NONE))
        found = self._per_frame(seen.data, self._tensor(np.concatenate(drawn)), "path", NONE)
        if self._gives_pandas():
            return found
        if isinstance(found, dict):
            return {subject: paths.mT for subject, paths in found.items()}
        return [paths.mT for paths in found] if isinstance(found, list) else found.mT

    def sample(
        self, n_frames: int, *, after: Any = None, regressors: Any = None, covariates: Any = None
    ) -> Sample:
        """Draw a sequence, or a continuation of `after`. Regressors and covariates cover both.

        A model with `ends` stops where it draws an end, if that comes sooner.
        """
        check_counts(n_frames=n_frames)
        ahead = Continuation(self, after, n_frames, regressors, covariates)
        frames, states = ahead.draw(self._rng)
        if not self._gives_pandas():
            return Sample(self._tensor(frames), self._tensor(states))
        index, names = output.following_index(ahead.data, len(states)), self.names.get("x", Names())
        return Sample(
            output.with_labels(frames, index, names), output.labelled(states, index, "state")
        )

    def forecast(
        self, x: Any, n_frames: int = 1, *, regressors: Any = None, covariates: Any = None
    ) -> Forecast:
        """What to expect of the frames that follow one sequence. Regressors and covariates cover
        both."""
        check_counts(n_frames=n_frames)
        ahead = Continuation(self, x, n_frames, regressors, covariates)
        frames, states = ahead.expected()
        if not self._gives_pandas():
            return Forecast(self._tensor(frames), self._tensor(states))
        index = output.following_index(ahead.data, n_frames)
        titles = () if ahead.data is None else ahead.data.origin.titles
        columns = self._columns(self._frame_axis(), frames.shape[1], titles)
        return Forecast(
            output.labelled(frames, index, columns),
            output.labelled(states, index, self._columns("state", self.n_states)),
        )

    def split(self, n_components: int) -> Self:
        """Grow every state's Gaussian mixture to this size. `fit` then goes on from there."""
        self.built_emission().split(torch.full((self.n_states,), n_components))
        self.n_components = self.emission.n_components
        return self

    @property
    def symbols(self) -> Any:
        """The labels that the symbols 0, 1, ... stand for, if the data had any; by column for a
        family for each."""
        names = self.names.get("x", Names())
        if isinstance(self.family, dict):
            return {names.columns[d]: labels for d, labels in names.alphabets.items()} or None
        return names.alphabets.get(0)

    def settings(self) -> dict[str, Any]:
        settings = super().settings()
        if "emission" in settings and self.family:  # its name, not the module that was built
            settings["emission"] = self.family
        return settings

    def read(self, x: Any, lengths: Any = None, skip: Sequence[str] = ()) -> Sequences:
        """The sequences as this model takes them. `skip` names columns that are not features."""
        if self._awaits_precision:
            self._prepare(x, lengths, skip, {})
        like = self.transitions.logits
        return as_sequences(
            x, lengths, n_features=self.n_features, dtype=like.dtype, device=like.device,
            missing=True, symbols=self.built_emission().takes_symbols,
            names=self.names.get("x"), skip=skip,
        )  # fmt: skip

    def conditioned(self, emission: Emission) -> Emission:
        """The emission as it scores whole sequences."""
        return emission

    def with_stand_ins(self, frames: np.ndarray) -> np.ndarray:
        """A sequence [T,D], after any frames that stand in for those before it."""
        return frames

    def _prepare(self, x: Any, lengths: Any, labels: Any, inputs: dict[str, Any]) -> None:
        """`inputs` are the regressors and the covariates. They and `labels` may name columns."""
        skip = named_columns(labels, *inputs.values())
        example = self.emission or self._new_emission(1)
        self._learn_names(x, skip, example)
        is_new = self.emission is None or self._is_blank()
        unnamed = {k: v for k, v in inputs.items() if v is not None and k not in self.names}
        self._awaits_precision = False
        if not (is_new or unnamed):
            return
        data = as_sequences(
            x,
            lengths,
            missing=True,
            symbols=example.takes_symbols,
            names=self.names["x"],
            skip=skip,
        )
        for what, values in unnamed.items():
            found = values_beside(x, lengths, data, values, what, {}, missing=True)
            assert found is not None
            self._make_room_for(what, found.frames.shape[1])
            self.names[what] = Names(found.origin.columns)
        if is_new:
            self._adapt_to(data, example)

    def _learn_names(self, x: Any, skip: Sequence[str], example: Emission) -> None:
        """The columns are those of the first data that has any, and so are the alphabets."""
        known = self.names.get("x", Names())
        found = names_in(x, known.columns, skip)
        takers = example.labelled_columns(max(found.alphabets, default=0) + 1)
        alphabets = {d: own for d, own in found.alphabets.items() if d in takers} | known.alphabets
        self.names["x"] = Names(found.columns, alphabets)

    def _make_room_for(self, what: str, width: int) -> None:
        """Make room for regressors or covariates that the model was not told of."""
        if what == "covariates" and not self.n_covariates:
            old, self.n_covariates = self.transitions, width
            self.transitions = self._new_chain().to(old.logits)
            for name, parameter in old.named_parameters():
                setattr(self.transitions, name, parameter)
            self._note_blank()

    def _adapt_to(self, data: Sequences, example: Emission) -> None:
        """Take the width, the precision and the device of the first data."""
        frames, alphabets = data.frames.detach(), self.names["x"].alphabets

        def n_symbols(d: int) -> int:
            return max(1, int(frames[:, d].nan_to_num().max()) + 1, len(alphabets.get(d, ())))

        if self.emission is None and isinstance(self.family, dict):
            as_sequences(data, n_features=self.n_features, missing=True)
            found = {
                name: n_symbols(d)
                for d, name in enumerate(self.family)
                if name in self._unsized_columns()
            }
            self.n_symbols = dict(self.n_symbols or {}) | found  # type: ignore[arg-type]
        if self.emission is None:
            self._build(n_symbols(0) if example.takes_symbols else frames.shape[1])
        if frames.dtype == torch.float64 and self.transitions.logits.dtype != torch.float64:
            self.double()
        if not frames.is_cpu:
            self.to(frames.device)

    def _adopt(self, emission: Emission) -> None:
        """Take an emission of the user's own."""
        if emission.n_columns != self.n_states:
            raise SeqmodelsError(
                f"expected an emission of {self.n_states} columns, got {emission.n_columns}"
            )
        if any(value.dtype == torch.float64 for value in emission.parameters()):
            self.double()
        self.emission = emission
        self._note_blank()

    def _build_if_sized(self, symbols: Any) -> None:
        """Build the emission now, unless only data or tables can tell its width."""
        sizes: Any = self.n_symbols
        if isinstance(self.family, dict):
            columns, symbols, sizes = tuple(self.family), symbols or {}, sizes or {}
            if not (isinstance(symbols, Mapping) and isinstance(sizes, Mapping)):
                raise SeqmodelsError("expected symbols and n_symbols as dicts, like the emission")
            for name in (*symbols, *sizes):
                check_choice("the column", name, columns)
            alphabets = {columns.index(name): _alphabet(own) for name, own in symbols.items()}
            self.names["x"], self.n_features = Names(columns, alphabets), len(columns)
            counted = {
                name: len(symbols[name]) for name in self._unsized_columns() if name in symbols
            }
            self.n_symbols = {**sizes, **counted} or None
            width = 0 if self._unsized_columns() else len(columns)
        else:
            family = FAMILIES[str(self.family)]
            if symbols is not None:
                if not family.takes_labels:
                    raise SeqmodelsError(f"a {self.family} emission has no symbols")
                self.names["x"] = Names((), {0: _alphabet(symbols)})
            width = (sizes or len(symbols or ())) if family.takes_symbols else self.n_features or 0
        if width:
            self._build(width)

    def _unsized_columns(self) -> list[str]:
        """The columns of symbols whose alphabets' sizes are not known yet."""
        families: Any = self.family
        known: Any = self.n_symbols or {}
        return [
            k for k, name in families.items() if FAMILIES[name].takes_symbols and k not in known
        ]

    def _build(self, width: int) -> None:
        sizes = self.n_symbols.values() if isinstance(self.n_symbols, Mapping) else ()
        if (widest := max([width, *sizes])) > MAX_WIDTH:
            raise SeqmodelsError(
                f"expected up to {MAX_WIDTH:,} symbols or features, got {widest:,}"
            )
        if isinstance(self.family, dict) and self._unsized_columns():
            raise SeqmodelsError(
                f"expected n_symbols for the columns {self._unsized_columns()}, or data to fit"
            )
        emission = self._new_emission(width)
        if not isinstance(self.family, dict):
            self.n_features, self.n_symbols = (
                (1, width) if emission.takes_symbols else (width, None)
            )
        generator = torch.Generator().manual_seed(self.seed)
        for location in emission.location_parameters():  # gradients cannot part equal states
            location.data += torch.randn(location.shape, generator=generator)
        self.emission = emission.to(self.transitions.logits)
        self._note_blank()

    def _new_emission(self, width: int) -> Emission:
        names = "n_components", "covariance", "variance_floor", "smoothing"
        settings = {name: getattr(self, name) for name in names}
        if not isinstance(self.family, dict):
            return build_family(str(self.family), self.n_states, width, settings)
        sizes: Any = self.n_symbols or {}
        parts = [
            build_family(v, self.n_states, sizes.get(k, 1), settings)
            for k, v in self.family.items()
        ]
        return PerColumn(parts, list(self.family))

    def _new_chain(self, memory: int = 0) -> Chain:
        kind = self.max_duration, self.stationary, self.ends, memory
        if self.n_covariates:
            return CovariateChain(self.n_states, self.n_covariates, *kind)
        return Chain(self.n_states, *kind)

    def _kept(self) -> list[Tensor]:
        """An emission of the user's own starts as it stands."""
        own = [] if self.family else self.emission.parameters()
        return list(dict.fromkeys([*super()._kept(), *own]))

    def _priors(self, prior: dict[str, Any], frames: float) -> Statistics:
        statistics, n = self._prior_statistics(prior, frames), self.n_states
        if self.sticky:
            counts = torch.zeros_like(self.transitions(), dtype=torch.float64)
            counts[n : (n + 1) * n : n + 1] = self.sticky
            statistics["transitions"] = counts + statistics.get("transitions", 0)
        if "transitions" in statistics:
            statistics["transitions"] = self.transitions.as_statistics(statistics["transitions"])
        return statistics

    def _warn_of_a_doubtful_fit(self, seen: Observations) -> None:
        n_values = seen.n_scored(self.n_given_frames, self.emission.n_regressors)[1]
        diagnostics.warn_of_a_doubtful_fit(self, n_values)

    def _tensor(self, array: np.ndarray) -> Tensor:
        like = self.transitions.logits
        return torch.as_tensor(
            array, dtype=like.dtype if array.dtype.kind == "f" else None, device=like.device
        )


def _checked_family(emission: Any) -> str | dict[str, str]:
    """A list of families is taken for the columns x0, x1, ..."""
    if isinstance(emission, list | tuple):
        emission = {f"x{d}": name for d, name in enumerate(emission)}
    if not (isinstance(emission, Mapping) and emission):
        check_choice("emission", emission, tuple(FAMILIES))
        return emission
    for column, name in emission.items():
        if not isinstance(column, str):
            raise SeqmodelsError(f"expected the emission's columns to be strings, got {column!r}")
        check_choice(f"the emission of {column}", name, tuple(FAMILIES))
    return dict(emission)


def _alphabet(symbols: Any) -> tuple[str, ...]:
    if not all(isinstance(label, str) for label in symbols) or len(set(symbols)) < len(symbols):
        raise SeqmodelsError(f"expected symbols as distinct strings, got {symbols!r:.80}")
    return tuple(map(str, symbols))


def _holds_tensors(x: Any) -> bool:
    if isinstance(x, Mapping):
        x = list(x.values())
    return isinstance(x[0] if isinstance(x, list | tuple) and len(x) else x, Tensor | Sequences)
