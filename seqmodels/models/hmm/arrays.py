"""A hidden Markov model for arrays and DataFrames (Rabiner, "A tutorial on hidden Markov models
and selected applications in speech recognition", 1989).

    p(x, s) = start[s[0]] * prod_t transition_matrix[s[t-1], s[t]] * prod_t p(x[t] | s[t])

This file has the constructor and `fit`. The other methods are inherited from classes in
`seqmodels.arrays`, whose package docstring lists them.
"""

import inspect
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from seqmodels.arrays import fitting
from seqmodels.arrays.acceleration import run_accelerated_em
from seqmodels.arrays.analysis import StatisticalAnalysis
from seqmodels.arrays.chains.factory import new_chain
from seqmodels.arrays.chains.options import checked_allowed, checked_exact_states
from seqmodels.arrays.constrained import maximise_directly
from seqmodels.arrays.diagnostics import Diagnostics
from seqmodels.arrays.estimation import Estimation
from seqmodels.arrays.inference import Inference
from seqmodels.arrays.initialisation import restarts
from seqmodels.arrays.input.labels import Names
from seqmodels.arrays.input.observations import Observations
from seqmodels.arrays.output import OUTPUT_FORMATS
from seqmodels.arrays.sampling import Sampling
from seqmodels.arrays.storage import needs_float64
from seqmodels.base.errors import SeqmodelsError, check_choice, check_counts
from seqmodels.emissions.base import Emission, Statistics
from seqmodels.emissions.families.registry import FAMILIES
from seqmodels.emissions.gaussian.parameters import COVARIANCES
from seqmodels.emissions.least_squares import SHARING


class HMM(Estimation, Inference, Sampling, Diagnostics, StatisticalAnalysis):
    """A hidden Markov model of one or several time series, fitted by EM or by gradient descent.

    A *frame* is one time step, and a *table* is a named array of parameters, such as `means`. In
    shapes, B counts sequences, T frames, D features, N states, V symbols, M mixture components, C
    covariates, S start covariates, G latent groups and E regressors.

    Every method accepts its data `x` in these forms, and returns per-frame results to match:

    | `x` | Meaning | Results |
    |---|---|---|
    | Array, tensor, DataFrame or list, `[T]` or `[T, D]` | One sequence | `[T, ...]` |
    | A list of arrays, tensors or DataFrames; a ragged list | Several sequences | A list |
    | A dict, a pandas `groupby`, or an `(id, time)` MultiIndex | Several subjects | A dict |
    | `[B, T, D]`; `[B, T]` or `[B, T, D]` with `lengths` | A padded batch | `[B, T, ...]` |
    | `[F]` or `[F, D]` with `lengths` that sum to F | Concatenated sequences | `[F, ...]` |

    For symbols, an array `[B, T]` is a batch even without `lengths`, whereas each column of a
    DataFrame is a feature. NaN is a value missing at random; the frame's other values still count.
    A new model works in float32 if its first data or tables are float32, and otherwise in float64.
    Later input is converted to the model's precision and device.

    The model remembers the column names of its first DataFrame, and requires them of later ones, in
    any order. `labels`, `regressors` and `covariates` may name columns of `x`, which are then not
    features. Later calls find named regressors and covariates again, except `sample`, `forecast`
    and `online`. Passed separately, pandas objects are matched with `x` by index, and arrays by
    position. A categorical or string regressor or covariate gets an indicator column for each
    category but the first.

    Rows with a time index are sorted, and absent periods are missing frames; weekends and holidays
    of a series of working days are not. Repeated or unevenly spaced times are refused. Later data
    is counted in the time step of the first fit. Per-frame results line up with the rows as they
    were given.

    The emission families are below. Each table is `[N, D]` unless stated, and features are
    independent given the state unless `covariance` says otherwise.

    | `emission` | Values | Tables |
    |---|---|---|
    | "gaussian" | Real | `means`; `variances` or `covariances`; `weights` for a mixture |
    | "student_t" | Real, with outliers | `means`, `scales`, `degrees_of_freedom` |
    | "gamma" | 0 or more | `means` and `shapes` of positive values; `zero_masses`, P(0) |
    | "log_normal" | Positive | `means` and `variances` of the logarithms |
    | "von_mises" | Angles in radians | `means`, `concentrations` |
    | "poisson" | Counts | `rates` |
    | "negative_binomial" | Counts, of variance mean + mean^2 / shape | `means`, `shapes` |
    | "bernoulli" | 0 or 1, or two labels | `probabilities` of 1, or of the second label |
    | "categorical" | One symbol or label per frame | `probabilities` `[N, V]` |
    | "binomial" | Two columns: successes, failures | `probabilities` of success, `[N, 1]` |
    | "multinomial" | A column of counts for each outcome | `probabilities` |

    With regressors, row `u[t]` shifts the first table of the emission in state s:

        link(table[s] at t) = link(table[s]) + gains[s] @ u[t]

    The link is the log for gamma, Poisson and negative binomial means, the logit for probabilities
    (of categories, against the first), and otherwise the identity; an angle's mean is shifted by
    2 atan(gains[s] @ u[t]). Do not add a column of ones.

    With covariates, row `z[t]` governs the transition into frame t by a multinomial logit:

        P(j | i, z) is proportional to transition_matrix[i,j] * exp(transition_effects[i,j] @ z)

    Do not add a column of ones. A sequence's first row may be NaN, unless `stationary` is set.

    `start_covariates` have one row for each sequence, and enter the initial state in the same way.
    They are an array, a dict or a table indexed by subject, or columns of `x`, of which each
    sequence's first row is used.

    With `continuous_time`, rows are observed at irregular `times`, given as values, as the name of
    a column, or by the index. Dates are counted in days. A row's covariates hold until the next
    row, and multiply each intensity by `exp(intensity_effects[i,j] @ z)`.

    Args:
        n_states: The number of hidden states (hmmlearn's `n_components`, statsmodels' `k_regimes`).
        n_features: The number of values in a frame. By default it is read from the first data or
            tables.
        emission: The distribution of a frame given its state: the name of a family; a dict from
            column name to family, which prefixes each table with its column, as in `step_means`; a
            list of families, for columns named x0, x1, ...; or an `Emission` of your own. In a dict
            or list, adjacent "multinomial" columns form one multinomial and adjacent "binomial"
            columns form pairs; the first column gives the prefix.
        n_components: The number of Gaussians in each state's mixture (hmmlearn's `n_mix`).
        covariance: The form of Gaussian covariances (hmmlearn's `covariance_type`): "diag", "full",
            "tied" (one full matrix for all states and components) or "spherical" (one variance for
            each Gaussian).
        n_symbols: The size of a categorical alphabet, or a dict of sizes by column. By default it
            is read from the first data or tables.
        max_duration: If given, each state has a learned distribution of durations in place of its
            self-transition, which makes a hidden semi-Markov model. It is a table up to this many
            frames, with a geometric tail for longer visits. Running time grows in proportion.
            Covariates then choose only which other state comes next. With `durations`, it is where
            the geometric tail begins.
        variance_floor: The smallest allowed variance, as a fraction of the data's noise variance:
            a robust estimate from successive values, which trends and outliers do not inflate.
        smoothing: A pseudo-count that is added to each symbol's count in each state.
        seed: Seeds initialisation and sampling (hmmlearn's `random_state`). Global random state is
            never used.
        stationary: Whether the initial distribution is the transition matrix's stationary
            distribution, rather than a free parameter.
        ends: Whether each state has a probability of ending the sequence. `transition_matrix` is
            then conditional on the sequence continuing.
        sticky: A pseudo-count that is added to each state's count of self-transitions; with
            `max_duration`, to those of the tail.
        n_covariates: The number of covariates of the transitions. By default it is read from the
            first `fit` that is given covariates.
        symbols: The labels of the symbols, as strings or numbers, or a dict of label lists by
            column. By default they are read from the first data: in a pandas categorical's order,
            else sorted.
        output: "tensor", or "pandas" for Series and DataFrames with the data's index. It can be
            reassigned at any time. Parameters are tensors either way.
        n_start_covariates: The number of covariates of the initial state. By default it is read
            from the first `fit` that is given `start_covariates`.
        continuous_time: Whether the state jumps at any time, at the rates in `intensities`.
        allowed: A mask `[N, N]` of the possible moves, from row to column. Staying is possible too,
            unless in discrete time the diagonal has both True and False. Data that needs another
            move raises an error.
        exact_states: In continuous time, absorbing states such as death whose time of entry is
            recorded exactly (msm's `deathexact`). A row must show that it is in such a state, by
            its label or by a value that no other state can emit. `fit` assumes the latter of
            categorical `probabilities` that were not set and have a symbol for each state.
        durations: "poisson" or "negative_binomial" makes a hidden semi-Markov model in which the
            length of a visit, minus 1, has that distribution. Unless `max_duration` is given, the
            distribution is exact for all but one visit in 10,000, or up to 1,024 frames, and has a
            geometric tail beyond.
        n_groups: The number of latent groups, to one of which each sequence belongs. Each has its
            own start, transitions and durations, whose tables gain a first axis of size G. The
            emission and `end` are shared. `viterbi` gives the best path of any group.
        n_regressors: The number of regressors of the emission. With 0 it is read from the first
            `fit` that is given regressors.
        sharing: Whether there is one set of `gains` for each mixture "component", for each "state",
            or for "all".

    Attributes:
        gains: With regressors, their coefficients `[N, D, E]`, or `[N, V, E]` for symbols. Shared
            gains lack the first axis.
        intercepts: With regressors and a log or logit link, the emission's first table on the
            scale of the link. It cannot be assigned.
        start: Initial probabilities `[N]` (hmmlearn's `startprob_`). Like every table, reading it
            gives a copy and assigning to it calls `set`.
        transition_matrix: `[N, N]`, from row to column (hmmlearn's `transmat_`). With covariates,
            the matrix at covariates of 0.
        transition_effects: With covariates, their effects `[N, N, C]` on the log odds of each
            transition against staying.
        durations: With `max_duration`, the probability of each duration, `[N, max_duration]`. The
            last is that of `max_duration` frames or more.
        tail: With `max_duration`, the probability `[N]` that a visit of that many frames or more
            lasts another frame. It is 0 until it is set or fitted; set it to 0 to cap the visits.
        dwell_means: With `durations`, the mean `[N]` of a visit's length minus 1.
        dwell_shapes: The negative binomial's shapes `[N]`; its variance is mean + mean^2 / shape.
        start_effects: With start covariates, their effects `[N, S]` on the log odds of each state
            against the first. `start` is then the distribution at covariates of 0.
        intensities: In continuous time, the rates `[N, N]` of the jumps, in place of
            `transition_matrix` (msm's `qmatrix`). Rows sum to 0; `set` ignores the diagonal.
        intensity_effects: With covariates, their effects `[N, N, C]` on the log intensities.
        group_weights: With `n_groups`, the share `[G]` of the sequences in each group.
        end: With `ends`, each state's probability `[N]` of ending the sequence.
        report: The outcome of the last `fit`, or None. `report.converged` is a bool, and
            `report.history` has the log-likelihood at the start of each iteration.

    Examples:
        >>> from seqmodels import HMM
        >>> truth = HMM(2).set(
        ...     transition_matrix=[[0.95, 0.05], [0.1, 0.9]], means=[0, 4], variances=[1, 1]
        ... )
        >>> x, states = truth.sample(1000)
        >>> model = HMM(2).fit(x)
        >>> [round(mean) for mean in model.means[:, 0].tolist()]
        [0, 4]
        >>> bool((model.viterbi(x) == states).float().mean() > 0.95)
        True
    """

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
        symbols: Sequence[Any] | None = None,
        output: str = "tensor",
        n_start_covariates: int | None = None,
        continuous_time: bool = False,
        allowed: Any = None,
        exact_states: Sequence[int] | None = None,
        durations: str | None = None,
        n_groups: int = 1,
        n_regressors: int = 0,
        sharing: str = "component",
    ) -> None:
        check_counts(n_states=n_states, n_components=n_components, n_groups=n_groups)
        sizes = {"n_features": n_features, "max_duration": max_duration}
        sizes |= {"n_covariates": n_covariates, "n_start_covariates": n_start_covariates}
        sizes |= n_symbols if isinstance(n_symbols, Mapping) else {"n_symbols": n_symbols}
        check_counts(**{name: count for name, count in sizes.items() if count is not None})
        check_counts(n_regressors=n_regressors or 1)
        check_choice("sharing", sharing, SHARING)
        check_choice("covariance", covariance, COVARIANCES)
        check_choice("output", output, OUTPUT_FORMATS)
        if emission != "gaussian" and (n_components, covariance) != (1, "diag"):
            raise SeqmodelsError(f"n_components and covariance are for Gaussians, got {emission!r}")
        if not (variance_floor > 0 and smoothing >= 0):
            raise SeqmodelsError(
                f"expected variance_floor > 0 and smoothing >= 0, got {variance_floor}, {smoothing}"
            )
        if not 0 <= sticky < math.inf:
            raise SeqmodelsError(f"expected sticky >= 0, got {sticky}")
        if sticky and (continuous_time or durations):
            raise SeqmodelsError(
                "sticky counts self-transitions, which a model with continuous_time or durations "
                "does not have"
            )
        self.n_states, self.n_features, self.n_symbols = n_states, n_features, n_symbols
        self.n_components, self.covariance, self.seed = n_components, covariance, seed
        self.variance_floor, self.smoothing, self.sticky = variance_floor, smoothing, sticky
        self.max_duration, self.stationary, self.ends = max_duration, stationary, ends
        self.n_covariates, self.output = n_covariates, output
        self.n_regressors, self.sharing = n_regressors or 0, sharing
        self.n_start_covariates, self.n_groups = n_start_covariates, n_groups
        self.continuous_time, self.duration_family = continuous_time, durations
        self.allowed = checked_allowed(allowed, n_states)
        self.exact_states = checked_exact_states(exact_states, n_states)
        self.family = None if isinstance(emission, Emission) else _checked_family(emission)
        self._rng, self._needs_dtype = np.random.default_rng(seed), self.family is None
        super().__init__(new_chain(self._chain_options()))
        if isinstance(emission, Emission):
            self._set_custom_emission(emission)
        else:
            self._build_if_sized(symbols)

    @torch.no_grad()
    @needs_float64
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
        times: Any = None,
        start_covariates: Any = None,
    ) -> Self:
        """Estimate the parameters by expectation-maximisation (the Baum-Welch algorithm).

        Parameters that were set or trained are the starting point, so a second call continues from
        the first. If they do not distinguish all the states, the other parameters are initialised
        by a search, which takes most of a small fit's time:

        1. Make `n_starts` initial assignments of frames to states by clustering the frames or their
           moving averages. Stop if the first two agree and the states are well separated.
        2. Run a few EM iterations from each, and drop the runs that fall behind. Unlabelled data is
           subsampled for this, to at most 131,072 frames. A short series with many local optima
           gets more starts.
        3. With three states or more, try merging two states and splitting another.
        4. With `n_groups`, perturb the groups at random `n_starts` times, and keep the best. Groups
           are numbered from the largest.

        States that the search finds are numbered by increasing level, or by spread or
        autocorrelation where levels are alike, unless labels, a prior or the values that were set
        tell them apart. If EM from a given start settles with an unused or duplicate state, or far
        from that start, the search is run too, and the better fit is kept. Frozen parameters and
        probabilities set to zero are respected.

        A warning is logged if a variance collapses to its floor, if there are more parameters than
        values, if two states have the same emission, or if impossible sequences are left out. A
        mixture component whose expected count falls below 0.9 frames is dropped.

        Args:
            x: One sequence, `[T]` or `[T, D]`, or several in any form that `HMM` lists.
            lengths: The length `[B]` of each sequence, if `x` is padded or concatenated.
            labels: Known states `[T]` in the form of `x`, with -1 or NaN where unknown, or the name
                of a column of `x`. Only paths that agree with them are counted.
            regressors: Regressors `[T, E]` of the emission, in the form of `x`, or names of its
                columns (statsmodels' `exog`).
            covariates: Covariates `[T, C]` of the transitions, in the form of `x`, or names of its
                columns (statsmodels' `exog_tvtp`). Row t governs the transition into frame t.
            times: In continuous time, the rows' times `[T]` in the form of `x`, or a column's name.
            start_covariates: Covariates `[B, S]` of the initial state, or names of columns of `x`.
            max_iter: The maximum number of EM iterations (hmmlearn's `n_iter`).
            tol: Stop when the log-likelihood per frame is estimated to be this close to its
                maximum; slow convergence is accelerated by extrapolation. With `viterbi`, a prior
                or a custom emission, stop when it changes by less. With 0, every iteration runs.
            n_starts: The number of initial assignments to try; 1 is a single k-means clustering. A
                large problem tries a quarter as many.
            viterbi: Whether to count only the most likely path (Viterbi training).
            prior: Parameter values, named as in `set`, toward which the estimates are shrunk. For
                an autoregression's coefficients use `ridge` instead.
            prior_frames: The weight of `prior`, as a number of pseudo-frames in each state.
            progress: Whether to show a progress bar on standard error.

        Returns:
            The model itself, with the outcome in `report`.

        Raises:
            SeqmodelsError: If the input is malformed, or every sequence has zero probability.

        Examples:
            >>> from seqmodels import HMM
            >>> counts = [1, 0, 2, 1, 1] * 6 + [19, 22, 18, 21, 20] * 6
            >>> model = HMM(2, emission="poisson").fit(counts)
            >>> model.report.converged, model.rates[:, 0].round().tolist()
            (True, [1.0, 20.0])
        """
        inputs = labels, regressors, covariates, times, start_covariates
        obs = self._prepared_observations(x, lengths, *inputs)
        self._fit(obs, max_iter, tol, n_starts, viterbi, prior, prior_frames, progress)
        return self

    def split(self, n_components: int) -> Self:
        """Grow each state's Gaussian mixture by splitting components. `fit` then continues from it.

        Args:
            n_components: The number of components that each state is to have.

        Returns:
            The model itself.
        """
        self.require_emission().split(torch.full((self.n_states,), n_components))
        self.n_components = self.emission.n_components
        return self

    @property
    def symbols(self) -> Any:
        """The labels of the symbols, or None if they are the numbers 0, 1, and so on.

        If `emission` was a dict of families, this is a dict of labels by column name.
        """
        names = self.names.get("x", Names())
        if isinstance(self.family, dict):
            return {names.columns[d]: labels for d, labels in names.alphabets.items()} or None
        return names.alphabets.get(0)

    def settings(self) -> dict[str, Any]:
        """Return the constructor arguments that would rebuild this model with its present sizes."""
        stored = {"durations": "duration_family"}  # `durations` is also the name of a table
        names = inspect.signature(type(self)).parameters
        if missing := [name for name in names if not hasattr(self, stored.get(name, name))]:
            raise SeqmodelsError(
                f"{type(self).__name__} cannot be saved, because it does not keep its constructor "
                f"argument `{missing[0]}` as an attribute of the same name"
            )
        settings = {name: getattr(self, stored.get(name, name)) for name in names}
        if "emission" in settings and self.family:  # its name, not the module that was built
            settings["emission"] = self.family
        return settings

    def _prepared_observations(self, x: Any, lengths: Any, *inputs: Any) -> Observations:
        """Build the model for the data of a fit, and bind them as `Observations.of` does."""
        labels, regressors, covariates, times, start_covariates = inputs
        named = {"regressors": regressors, "covariates": covariates}
        self._prepare(x, lengths, labels, named | {"start_covariates": start_covariates}, times)
        obs = self._training_observations(x, lengths, *inputs)
        if not (self.time_step or self.continuous_time):
            self.time_step = obs.data.time_step()
        return obs

    def _fit(
        self, obs: Observations, max_iter: int, tol: float, n_starts: int, viterbi: bool,
        prior: dict[str, Any] | None, prior_frames: float, progress: bool,
    ) -> None:  # fmt: skip
        """Fit the model to observations that are bound to it, with the options of `fit`."""
        check_counts(n_starts=n_starts)
        if self.n_groups > 1 and (prior or {}).keys() & self.transitions.tables().keys():
            raise SeqmodelsError(
                "with n_groups, a prior is for the emission only, since one on the chain would "
                "pull the groups together; use sticky, or set and freeze the table"
            )
        em = fitting.ChainEM(partial(self._total_prior, prior or {}, prior_frames), viterbi)

        def search(kept: list[Tensor]) -> None:
            restarts.initialise(obs, self.emission, kept, n_starts, self.seed, progress)

        def run_em() -> fitting.FitReport:
            # Extrapolation is checked against the likelihood, so that must be the objective.
            is_likelihood = not (viterbi or prior or self.sticky)
            run = run_accelerated_em if is_likelihood and tol and self.family else fitting.run_em
            report = run(obs, max_iter, tol, em, progress)
            if is_likelihood and self._frozen_entries:
                return maximise_directly(self, obs, report, max_iter, tol)
            return report

        with fitting.fitting_context(obs, is_thread_safe=self.family is not None):
            self.report = self._estimate(obs, run_em, search, prior or {}, n_starts)
            self._check_exact_states(obs)
            self._check_fit(obs)

    def _training_observations(self, *inputs: Any) -> Observations:
        """Bind the arguments of a fit, in the order of `Observations.of`, to the model."""
        return Observations.of(self, *inputs)

    def _given_parameters(self) -> list[Tensor]:
        """Return the parameters that `fit` must not initialise, including a custom emission's."""
        custom = [] if self.family else self.emission.parameters()
        return list(dict.fromkeys([*super()._given_parameters(), *custom]))

    def _total_prior(self, prior: dict[str, Any], frames: float) -> Statistics:
        """Return the pseudo-counts that each M-step adds: those of `prior`, weighted as `frames`
        frames per state, plus `sticky` self-transitions.
        """
        statistics = self._prior_statistics(prior, frames)
        if self.sticky:
            counts = torch.zeros_like(self.transitions(), dtype=torch.float64)
            counts[self.transitions.durations.stays] = self.sticky
            statistics["transitions"] = counts + statistics.get("transitions", 0)
        if "transitions" in statistics:
            statistics["transitions"] = self.transitions.as_statistics(statistics["transitions"])
        return statistics


def _checked_family(emission: Any) -> str | dict[str, str]:
    """Validate an emission family's name or a dict of names by column, and return it.

    A list of names becomes a dict with the columns x0, x1, ...
    """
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
