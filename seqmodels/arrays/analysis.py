"""What a statistician asks of a fitted HMM."""

from __future__ import annotations

import math
from collections.abc import Sequence
from copy import deepcopy
from typing import Any, Self

import torch
from torch import Tensor

from seqmodels.arrays import diagnostics, output
from seqmodels.arrays.chains.markov import log_stationary
from seqmodels.arrays.input.labels import Names
from seqmodels.arrays.input.observations import Observations, check_width
from seqmodels.arrays.input.sequences import Sequences, as_sequences
from seqmodels.arrays.named import NamedParameters
from seqmodels.arrays.summary import Summary, summary_rows
from seqmodels.arrays.uncertainty import Estimate, estimates
from seqmodels.base.errors import SeqmodelsError, check_choice
from seqmodels.emissions.frames import fixed_batches
from seqmodels.emissions.tables import reorder_states


class StatisticalAnalysis(NamedParameters):
    n_states: int
    output: str

    @property
    def n_given_frames(self) -> int:
        """How many frames at the start of each sequence the likelihood is conditional on."""
        return 0

    def aic(
        self, x: Any, lengths: Any = None, *, regressors: Any = None, covariates: Any = None
    ) -> float:
        """Akaike's information criterion; lower is better."""
        seen = Observations.of(self, x, lengths, None, regressors, covariates)
        return self._criteria(seen)["aic"]

    def bic(
        self, x: Any, lengths: Any = None, *, regressors: Any = None, covariates: Any = None
    ) -> float:
        """The Bayesian information criterion; lower is better."""
        seen = Observations.of(self, x, lengths, None, regressors, covariates)
        return self._criteria(seen)["bic"]

    def standard_errors(
        self,
        x: Any,
        lengths: Any = None,
        *,
        labels: Any = None,
        regressors: Any = None,
        covariates: Any = None,
    ) -> dict[str, Tensor]:
        """Of each entry of `tables()`, from the data that the model was fitted to.

        NaN marks an entry that is fixed, on a boundary or not identified.
        """
        found = self._estimates(x, lengths, labels, regressors, covariates)
        return {name: one.errors.to(self.transitions.logits) for name, one in found.items()}

    def intervals(
        self,
        x: Any,
        lengths: Any = None,
        *,
        level: float = 0.95,
        labels: Any = None,
        regressors: Any = None,
        covariates: Any = None,
    ) -> dict[str, Tensor]:
        """Confidence intervals [...,2] for each entry of `tables()`, within its range."""
        found = self._estimates(x, lengths, labels, regressors, covariates)
        return {
            name: one.interval(level).to(self.transitions.logits) for name, one in found.items()
        }

    def summary(
        self,
        x: Any,
        lengths: Any = None,
        *,
        level: float = 0.95,
        labels: Any = None,
        regressors: Any = None,
        covariates: Any = None,
    ) -> Summary:
        """The likelihood, the criteria, the parameters' errors and intervals, and the states."""
        seen = Observations.of(self, x, lengths, labels, regressors, covariates)
        found = self._estimates(x, lengths, labels, regressors, covariates)
        typical = None if seen.covariates is None else seen.covariates.mean(0)
        return Summary(
            model=self.call(),
            level=level,
            rows=tuple(summary_rows(found, self._axis_labels(), level)),
            shares=tuple(seen.posteriors().mean(0).tolist()),
            dwell_times=tuple(self._dwell_times(typical).tolist()),
            **self._criteria(seen),
        )

    def residuals(
        self, x: Any, lengths: Any = None, *, regressors: Any = None, covariates: Any = None
    ) -> Any:
        """Pseudo-residuals [T,D]: each value's place in its forecast from the frames before it, as
        a normal quantile. Under the right model, a feature's are independent and standard normal.
        """
        seen = Observations.of(self, x, lengths, None, regressors, covariates)
        return self._per_frame(seen.data, diagnostics.pseudo_residuals(seen), "feature", torch.nan)

    def fitted(
        self,
        x: Any,
        lengths: Any = None,
        *,
        smoothed: bool = False,
        regressors: Any = None,
        covariates: Any = None,
    ) -> Any:
        """Each frame's mean [T,D] given those before it; for symbols, their probabilities [T,V].

        With `smoothed`, the states' probabilities are those given the whole sequence.
        """
        seen = Observations.of(self, x, lengths, None, regressors, covariates)
        weights = seen.column_posteriors() if smoothed else diagnostics.predicted_columns(seen)
        means = diagnostics.under_weights(seen, seen.emission.fitted_frames, weights)
        return self._per_frame(seen.data, means, self._frame_axis(), torch.nan)

    @torch.no_grad()
    def transition_matrices(self, covariates: Any) -> Tensor:
        """The matrix [T,N,N] for each row of covariates [T,C]."""
        return self.transitions.matrices(self._covariates(covariates))

    @torch.no_grad()
    def stationary_distribution(self, covariates: Any = None) -> Any:
        """The share of time [N] in each state in the long run; [T,N] if the covariates stayed at
        each of their rows [T,C]."""
        chain = self.transitions
        shares = log_stationary(chain.matrices(self._covariates(covariates)).log()).softmax(-1)
        if chain.max_duration:
            shares = shares * self._dwell_times(None)
        return self._per_state(shares / shares.sum(-1, keepdim=True), covariates, "share")

    def dwell_times(self, covariates: Any = None) -> Any:
        """The mean length [N] of a visit to each state in frames; [T,N] for covariates [T,C]."""
        return self._per_state(
            self._dwell_times(self._covariates(covariates)), covariates, "frames"
        )

    @torch.no_grad()
    def order_states(self, by: str | Sequence[int] | None = None) -> Self:
        """Number the states so that a table's first entries rise, by default the means' or their
        kin's. A list gives each new state's old number."""
        emission, tables = self.built_emission(), self.stored_tables()
        if by is None:
            places = [id(value) for value in emission.location_parameters()[:1]]
            by = next((k for k, t in tables.items() if id(t.parameters[0]) in places), "")
        if isinstance(by, str):
            check_choice("by", by, tuple(k for k, t in tables.items() if t.axes[:1] == ("state",)))
            values = tables[by].read()
            if tables[by].axes[1:2] == ("next",) and values.ndim == 2:
                values = values.diagonal()
            if "component" in tables[by].axes and by != "weights":
                values = torch.einsum("um,um...->u...", self.weights, values)
            by = values.reshape(self.n_states, -1)[:, 0].argsort(stable=True).tolist()
        order = [int(state) for state in by]
        if sorted(order) != list(range(self.n_states)):
            raise SeqmodelsError(
                f"expected each state from 0 to {self.n_states - 1} once, got {order}"
            )
        emission.reorder(order)
        reorder_states(self.transitions.tables(), order)
        return self

    @torch.no_grad()
    def _criteria(self, seen: Observations) -> dict[str, Any]:
        log_likelihood, count = float(seen.totals().sum()), self.n_parameters
        n_frames = seen.n_scored(self.n_given_frames, self.emission.n_regressors)[0]
        return {
            "n_frames": n_frames,
            "n_parameters": count,
            "log_likelihood": log_likelihood,
            "aic": 2 * count - 2 * log_likelihood,
            "bic": math.log(max(1, n_frames)) * count - 2 * log_likelihood,
        }

    @torch.no_grad()
    def _estimates(
        self, x: Any, lengths: Any, labels: Any, regressors: Any, covariates: Any
    ) -> dict[str, Estimate]:
        model = deepcopy(self).double().eval()
        seen = Observations.of(model, x, lengths, labels, regressors, covariates)
        with fixed_batches():
            seen.groups  # noqa: B018  (built here, where no gradient can reach the frames)
            tables, derived = model.all_tables(), model.transitions.derived_tables()
            return estimates(tables, derived, lambda: seen.totals().sum())

    @torch.no_grad()
    def _dwell_times(self, covariates: Tensor | None) -> Tensor:
        chain = self.transitions
        if chain.max_duration:
            return self.durations @ torch.arange(1, chain.max_duration + 1).to(chain.logits)
        matrices = chain.matrices(covariates)
        leaving = (matrices * (1 - torch.eye(self.n_states).to(matrices))).sum(-1)
        return 1 / (leaving + (1 - leaving) * self.end if chain.ends else leaving)

    def _covariates(self, values: Any) -> Tensor | None:
        width = self.transitions.n_covariates
        if values is not None:
            values = [values] if isinstance(values, int | float) else values
            values = as_sequences(values, name="covariates", names=self.names.get("covariates"))
            if width > 1 and values.frames.shape == (width, 1):  # one row, given flat
                return values.frames.T.to(self.transitions.logits)
        check_width("covariates", width, values)
        return None if values is None else values.frames.to(self.transitions.logits)

    def _axis_labels(self) -> dict[str, Sequence[Any]]:
        x, regressors, covariates = (
            self.names.get(what, Names()) for what in ("x", "regressors", "covariates")
        )
        return {
            "feature": x.columns,
            "symbol": x.alphabets.get(0, ()) if self.emission.takes_symbols else (),
            "regressor": regressors.columns,
            "covariate": covariates.columns,
            "lag": [f"lag {lag}" for lag in getattr(self.emission, "lags", ())],
            "next": [f"to {state}" for state in range(self.n_states)],
            "duration": range(1, (self.transitions.max_duration or 0) + 1),
        }

    def _frame_axis(self) -> str:
        return "symbol" if self.emission.takes_symbols else "feature"

    def _columns(self, axis: str, count: int, given: Sequence[str] = ()) -> Any:
        names = self._axis_labels().get(axis) or (given if axis == "feature" else ())
        return list(names) if len(names) == count else output.numbered(axis, count)

    def _per_frame(self, data: Sequences, values: Tensor, axis: str, fill: float = 0) -> Any:
        """Results [N] or [N,K], whose last axis is this one, in the form that the data came in."""
        if not self._gives_pandas():
            return data.per_frame(values, fill)
        if values.ndim == 1:
            return output.per_frame(data, values, axis)
        return output.per_frame(
            data, values, self._columns(axis, values.shape[1], data.origin.titles)
        )

    def _per_state(self, values: Tensor, covariates: Any, name: str) -> Any:
        if not self._gives_pandas():
            return values
        array, states = values.numpy(force=True), output.numbered("state", self.n_states)
        if array.ndim == 1:
            return output.labelled(array, states, name)
        has_index = hasattr(covariates, "iloc") and len(covariates) == len(array)
        return output.labelled(array, covariates.index if has_index else None, states)

    def _gives_pandas(self) -> bool:
        check_choice("output", self.output, output.FORMS)
        return self.output == "pandas"
