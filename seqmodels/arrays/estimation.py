"""The steps of `HMM.fit`: initialisation, EM, recovery from a poor start, and numbering states."""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqmodels.arrays.base import BaseHMM
from seqmodels.arrays.chains.part import FLOOR
from seqmodels.arrays.constrained import best_numbering
from seqmodels.arrays.fitting import FitReport, Snapshot
from seqmodels.arrays.initialisation import restarts
from seqmodels.arrays.initialisation.groups import has_equal_groups, separate_groups
from seqmodels.arrays.initialisation.ordering import canonical_order
from seqmodels.arrays.initialisation.split_merge import state_scores
from seqmodels.arrays.input.observations import Observations
from seqmodels.graphs.transitions import estimate
from seqmodels.ops.graph import NONE

log = logging.getLogger(__name__)

MAX_RESIZES = 4  # of the graph during one fit, as the dwell times change
SETTLED = 1e-6  # nats per frame; EM that gains less in an iteration will not leave its optimum
FAR = 1.0  # nats per frame; a start from which EM gains more said little about the data
MIN_FRAMES = 2.0  # expected frames, below which a state is unused
MIN_DIFFERENCE = 0.05  # nats per frame between the scores of two distinct states
MIN_IMPROVEMENT = 0.1  # nats by which a new search must beat the given start


class Estimation(BaseHMM):
    """The base class of `HMM` that takes a model from its starting values to a fitted one."""

    def _estimate(
        self,
        obs: Observations,
        run_em: Callable[[], FitReport],
        search: Callable[[list[Tensor]], None],
        prior: dict[str, Any],
        n_starts: int,
    ) -> FitReport:
        """Initialise the model and run EM; do both afresh if the given start leads nowhere.

        `search(kept)` initialises all the parameters but `kept`. States that a search found are
        numbered in the order of the given locations, such as means, or else by `canonical_order`.
        """
        given = self._given_parameters()
        places = self.emission.location_parameters()[:1]
        has_places = any(value is place for value in given for place in places)
        is_ranked = has_places and bool((places[0] != places[0][:1]).any())
        ranks = np.argsort(self._sorted_states(None)) if is_ranked and self.family else None

        def new_order() -> list[int]:
            if ranks is not None:
                return np.array(self._sorted_states(None))[ranks].tolist()
            frames = obs.data.frames[:, : self.n_features].numpy(force=True)
            return canonical_order(frames, obs.posteriors().numpy(force=True))

        def fit_from(kept: list[Tensor]) -> FitReport:
            is_numbered = not restarts.needs_search(self.emission, kept, self.n_states)
            held = Snapshot(kept)
            self._separate_exact_symbols(kept)
            self._prepare_chain(obs)
            search(kept)
            self._close_unleft_states(obs, kept)
            if is_pooled := has_equal_groups(self.transitions):
                separate_groups(obs, n_starts, self.seed)
            report = run_em()
            for _ in range(MAX_RESIZES):
                if not obs.adapt_graph():
                    break
                later = run_em()
                report = FitReport(report.history + later.history, later.converged)
            if self._frozen_entries:  # which fix the numbers of the states and groups
                is_free = not is_numbered and obs.labels is None
                return best_numbering(self, report, held, run_em) if is_free else report
            if is_pooled and all(v is not self.transitions.group_logits for v in kept):
                self.transitions.order_groups()
            if not is_numbered and obs.labels is None and self.family and self.n_states > 1:
                self._renumber(new_order(), held, prior)
            return report

        report = fit_from(given)
        emitting = {id(value) for value in self.emission.parameters() if value.requires_grad}
        if self.family and places and emitting & set(map(id, given)) and _is_stuck(obs, report):
            first, level = Snapshot([*self.parameters(), *self.buffers()]), _level(obs)
            second = fit_from(self._reset_trainable())
            if _level(obs) > level + MIN_IMPROVEMENT:
                return second
            first.restore()
            obs.adapt_graph()
        return report

    def _prepare_chain(self, obs: Observations) -> None:
        """Give starting values to the chain's parameters, unless the user has set them, and check
        that the chain allows the data.
        """
        before = Snapshot(self._set_parameters())
        for part in self.transitions.parts:
            part.prepare_to_fit(obs.inputs)
        before.restore()
        if self.allowed or self.continuous_time:
            obs.log_likelihoods()  # raises for a forbidden move

    def _separate_exact_symbols(self, kept: list[Tensor]) -> None:
        """If there is a symbol for each state, let the `exact_states` be read without error."""
        if self.exact_states and self.family == "categorical" and self.n_symbols == self.n_states:
            logits = self._table_specs()["probabilities"].parameters[0]
            errors = ~torch.eye(self.n_states, dtype=torch.bool, device=logits.device)
            is_exact = torch.zeros_like(errors)
            is_exact[self.exact_states] = True
            if all(value is not logits for value in kept):
                logits.masked_fill_(errors & (is_exact | is_exact.T), -torch.inf)

    def _check_exact_states(self, obs: Observations) -> None:
        """Log a warning if the data never shows an entry into one of the `exact_states`."""
        if not self.exact_states:
            return
        if (states := self._observed_states(obs)) is None:
            is_entered = bool(obs.posteriors()[:, self.exact_states].max() >= 1 - 1e-4)
        else:
            is_entered = any((states == state).any() for state in self.exact_states)
        if not is_entered:
            log.warning(
                "no row is known to be in the exact_states %s; mark those rows with `labels`, or "
                "set the emission so that no other state can give their values",
                self.exact_states,
            )

    def _observed_states(self, obs: Observations) -> Tensor | None:
        """Return the states `[F]`, with `NONE` for gaps, if nothing else in the data tells them."""
        return obs.labels if obs.labels is not None and (obs.labels != NONE).all() else None

    def _close_unleft_states(self, obs: Observations, kept: list[Tensor]) -> None:
        """Make each observed state that the data never leaves start as an absorbing state.

        EM does not change a row without counts, so any other start would invent transitions. A
        stationary or semi-Markov chain must leave every state, and in continuous time every
        interval is evidence.
        """
        chain, states = self.transitions, self._observed_states(obs)
        is_given = any(value is chain.logits for value in kept)
        is_exempt = chain.stationary or chain.max_duration or self.continuous_time
        if states is None or is_given or is_exempt:
            return
        path, lengths = states.numpy(force=True), obs.data.lengths.numpy()
        sequences = np.arange(len(lengths)).repeat(lengths)[path != NONE]
        path = path[path != NONE]
        counts = np.eye(self.n_states)
        counts[path[:-1][(np.diff(path) != 0) & (np.diff(sequences) == 0)]] = 0
        estimate(chain.logits, np.broadcast_to(counts, chain.logits.shape).copy(), FLOOR)

    def _renumber(self, order: list[int], held: Snapshot, prior: dict[str, Any]) -> None:
        """Renumber the states, unless the user's values in `held` or `prior` tell them apart."""
        structure = self.allowed, self.exact_states
        if order == sorted(order) or self._reordered_structure(order) != structure:
            return
        fitted = Snapshot([*self.parameters(), *self.buffers()])
        held.restore()
        for name, values in prior.items():
            self._table_specs()[name].write(name, values)
        tables, known = self._table_specs(), set(map(id, held.tensors))
        fixed = [t for k, t in tables.items() if k in prior or id(t.parameters[0]) in known]
        before = [table.read().clone() for table in fixed]
        self.order_states(order)
        is_symmetric = all(map(torch.allclose, before, (table.read() for table in fixed)))
        fitted.restore()
        if is_symmetric:
            self.order_states(order)

    def _reset_trainable(self) -> list[Tensor]:
        """Reset all but the frozen parameters and the zeros that were set; return what is held.

        The chain's parameters that were set with zeros stay as they are, since they define roles.
        """
        chosen, held = set(map(id, self._set_parameters())), list[Tensor]()
        for name, value in self.named_parameters():
            zeros = value.isinf() & (id(value) in chosen)
            if not value.requires_grad or (name.startswith("transitions") and zeros.any()):
                held.append(value)
            else:
                built = self._defaults[name].to(value)
                value.copy_(value.where(zeros, built if built.shape == value.shape else 0))
        return held


def _level(obs: Observations) -> float:
    """Return the total log-likelihood of the sequences that are possible."""
    totals = obs.log_likelihoods()
    return float(totals[totals.isfinite()].sum())


def _is_stuck(obs: Observations, report: FitReport) -> bool:
    """Return whether EM has settled with an unused or duplicate state, or far from its start."""
    history, n_frames, n = report.history, len(obs.data.frames), obs.transitions.n_states
    if n == 1 or len(history) < 2:
        return False
    if not (report.converged or abs(history[-1] - history[-2]) < SETTLED * n_frames):
        return False
    if history[-1] - history[0] > FAR * n_frames or obs.posteriors().sum(0).min() < MIN_FRAMES:
        return True
    scores = state_scores(obs)[:: 1 + n_frames // 2048].T
    return bool(torch.pdist(scores, 1).min() < MIN_DIFFERENCE * scores.shape[1])
