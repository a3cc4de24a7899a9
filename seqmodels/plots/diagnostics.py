"""Plots that check and explain a fitted HMM: residuals, densities, dwell times and effects."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy import ndarray as Array
from torch import Tensor

from seqmodels.arrays.diagnostics import pseudo_residuals_of
from seqmodels.arrays.input.observations import Observations
from seqmodels.base.errors import SeqmodelsError, check_choice
from seqmodels.models.hmm.arrays import HMM
from seqmodels.plots.canvas import escape, get_axes, legend_beside, to_numpy

N_POINTS = 200  # on a curve
N_FRAMES = 400  # over whose regressors a density is averaged
MAX_BARS = 60
MAX_RESIDUAL = 8
MAX_DWELL = 2000  # frames
COVERAGE = 0.99  # of each distribution of dwell times


def pseudo_residuals(
    model: HMM, x: Any, ax: Axes | None = None, *, column: str | int | None = None, **inputs: Any
) -> Axes:
    """Draw a normal quantile plot of the one-step pseudo-residuals, with a pointwise 95% band.

    Under the right model, a continuous feature's points follow the diagonal. A residual beyond
    8 in size, such as that of an angle of exactly pi, is marked by a cross at 8.

    Args:
        model: A fitted `HMM` or `ARHMM`.
        x: One sequence or several, in any form that `HMM` lists.
        ax: The Matplotlib axes to draw on. By default a new figure is created.
        column: The name or index of the one feature to draw. By default all are drawn.
        **inputs: `lengths`, `regressors`, `covariates`, `times` and `start_covariates`, as in
            `HMM.residuals`.

    Returns:
        The axes that were drawn on.
    """
    from scipy import stats  # imported here because it takes half a second

    obs = Observations.of(model, x, **inputs)
    residuals, features = to_numpy(pseudo_residuals_of(obs)), _features(model, obs)
    shown = range(len(features)) if column is None else [_index(column, features, "column")]
    ax, counts = get_axes(ax, 4.5 + 1.2 * (len(shown) > 1), 4), []
    for d in shown:
        values = np.sort(residuals[~np.isnan(residuals[:, d]), d])
        normal = stats.norm.ppf((np.arange(len(values)) + 0.5) / len(values))
        shown_values = values.clip(-MAX_RESIDUAL, MAX_RESIDUAL)
        (line,) = ax.plot(normal, shown_values, ".", markersize=4, label=escape(features[d]))
        is_far = shown_values != values
        ax.plot(normal[is_far], shown_values[is_far], "x", color=line.get_color())
        counts.append(len(values))
    ranks, n = np.arange(1, max(counts) + 1), max(counts)
    band = stats.norm.ppf(stats.beta.ppf([[0.025], [0.975]], ranks, n + 1 - ranks))
    ax.fill_between(stats.norm.ppf((ranks - 0.5) / n), *band, color="0.88", lw=0, zorder=0)
    ax.axline((0, 0), slope=1, color="0.3", lw=0.8)
    ax.set(xlabel="normal quantile", ylabel="pseudo-residual")
    if len(shown) > 1:
        legend_beside(ax)
    return ax


@torch.no_grad()
def state_densities(
    model: HMM,
    x: Any,
    ax: Axes | None = None,
    *,
    column: str | int = 0,
    names: list[str] | None = None,
    **inputs: Any,
) -> Axes:
    """Draw a histogram of one feature, with each state's density weighted by its share of frames.

    With regressors or varying totals, the densities are averaged over the data's.

    Args:
        model: A fitted `HMM`, or an `ARHMM` without lags.
        x: One sequence or several, in any form that `HMM` lists.
        ax: The Matplotlib axes to draw on. By default a new figure is created.
        column: The name or index of the feature.
        names: A name for each state, for the legend. By default states are numbered.
        **inputs: `lengths`, `regressors`, `covariates`, `times` and `start_covariates`, as in
            `HMM.posteriors`.

    Returns:
        The axes that were drawn on.
    """
    obs = Observations.of(model, x, **inputs)
    if model.emission.n_past_frames():
        raise SeqmodelsError("a state's density depends on the past frames; plot pseudo_residuals")
    features, titles = _features(model, obs), _state_titles(model, names)
    d, width = _index(column, features, "column"), len(features)
    frames = to_numpy(obs.data.frames).astype(float)
    emission, own, span = _emission_of(model, d, width)
    needed = frames[:, span] if emission.has_totals else frames[:, [d]]
    if not len(rows := np.flatnonzero(~np.isnan(needed).any(1))):
        raise SeqmodelsError(f"the column {features[d]!r} has no value to plot")
    values, weights = frames[rows, d], to_numpy(obs.posteriors())[rows].astype(float)
    bars, grid = _bin_edges(values, emission.is_discrete)
    chosen = np.zeros(1, int)
    if emission.n_regressors or emission.has_totals:
        chosen = np.random.default_rng(0).permutation(len(rows))[:N_FRAMES]
    if emission.has_totals:
        emission = emission.with_totals(torch.from_numpy(needed[rows[chosen]].sum(1)))
    ax, curves = get_axes(ax, 7, 3.5), []
    ax.hist(
        values, list(bars), density=True, color="0.85", rwidth=0.9 if emission.is_discrete else 1
    )
    for state, one_hot in enumerate(np.eye(model.n_states)):
        masses = emission.bin_probabilities(
            grid, np.tile(one_hot, (len(chosen), 1)), frames[rows[chosen], width:]
        )
        mean = np.average(masses[..., own], 1, weights[chosen, state] + 1e-300)
        curves.append(weights[:, state].mean() * mean / np.diff(grid))
    middles, marker = (grid[1:] + grid[:-1]) / 2, "." if emission.is_discrete else ""
    for state, curve in enumerate(curves):
        ax.plot(middles, curve, marker=marker, color=f"C{state}", label=titles[state])
    ax.plot(middles, sum(curves), "k--", lw=1, label="total")
    if labels := model._feature_names().alphabets.get(d):
        ax.set_xticks(range(len(labels)), map(escape, labels))
    elif emission.is_discrete:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    tallest = np.histogram(values, bars, density=True)[0].max()
    ax.set_ylim(0, min(ax.get_ylim()[1], 2 * tallest))  # a density may be infinite at 0
    ax.set(xlabel=_axis_title(features[d], "value"), ylabel="density")
    legend_beside(ax)
    return ax


@torch.no_grad()
def dwell_times(
    model: HMM,
    x: Any = None,
    ax: Axes | None = None,
    *,
    names: list[str] | None = None,
    **inputs: Any,
) -> Axes:
    """Draw each state's distribution of dwell times, the lengths of its visits.

    Args:
        model: A fitted `HMM`, `ARHMM` or `MarkovChain`.
        x: One sequence or several, which a model with covariates needs; they are held at their
            means. In discrete time, bars show the complete visits in the Viterbi paths.
        ax: The Matplotlib axes to draw on. By default a new figure is created.
        names: A name for each state, for the legend. By default states are numbered.
        **inputs: `lengths`, `regressors`, `covariates`, `times` and `start_covariates`, as in
            `HMM.viterbi`.

    Returns:
        The axes that were drawn on.
    """
    chain, titles = model.transitions, _state_titles(model, names)
    obs = None if x is None else Observations.of(model, x, **inputs)
    if obs is None and (chain.n_covariates or model.n_start_covariates):
        raise SeqmodelsError("this model's dwell times depend on covariates; pass the data")
    typical = None if obs is None or obs.inputs is None else obs.inputs.mean(0)
    ax = get_axes(ax, 7, 3.5)
    if model.continuous_time:
        means = to_numpy(chain.dwell_times(typical))
        longest = means[np.isfinite(means)].max(initial=0)
        times = np.linspace(0, -np.log1p(-COVERAGE) * longest, N_POINTS)
        curves = np.exp(-times / means[:, None]) / means[:, None]
        ax.set(xlabel="dwell time", ylabel="density")
    else:
        curves = _dwell_probabilities(chain, typical)
        times = np.arange(1, curves.shape[1] + 1)
        ax.set(xlabel="dwell time (frames)", ylabel="probability")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        if obs is not None:
            _draw_visits(ax, obs, model.n_states, len(times))
    for state in np.flatnonzero(curves.any(1)):  # an absorbing state has no distribution
        marker = "." if len(times) <= MAX_BARS else ""
        ax.plot(times, curves[state], marker=marker, color=f"C{state}", label=titles[state])
    ax.set_ylim(0)
    legend_beside(ax)
    return ax


@torch.no_grad()
def covariate_effects(
    model: HMM,
    x: Any,
    ax: Axes | None = None,
    *,
    covariate: str | int = 0,
    show: str = "transitions",
    names: list[str] | None = None,
    **inputs: Any,
) -> Axes:
    """Draw the chain's probabilities over the range of one covariate, with the rest at their means.

    Args:
        model: A fitted model with covariates of the transitions.
        x: One sequence or several, in any form that `HMM` lists.
        ax: The Matplotlib axes to draw on. By default a new figure is created.
        covariate: The name or index of the covariate. A category is named as in `summary`.
        show: "transitions" for the probability of each change of state, in one frame or one unit
            of time, or "stationary" for the long-run share of each state. Latent groups are
            averaged.
        names: A name for each state, for the legend. By default states are numbered.
        **inputs: `lengths`, `regressors`, `covariates`, `times` and `start_covariates`, as in
            `HMM.posteriors`.

    Returns:
        The axes that were drawn on.
    """
    check_choice("show", show, ("transitions", "stationary"))
    obs, chain = Observations.of(model, x, **inputs), model.transitions
    if obs.covariates is None:
        raise SeqmodelsError("this model has no covariates; for regressors, plot regressor_effects")
    labels = list(model._axis_labels()["covariate"] or range(chain.n_covariates))
    c, titles = _index(covariate, labels, "covariate"), _state_titles(model, names)
    rows, ax = _over_range(obs.covariates, c), get_axes(ax, 7, 3.5)
    grid = to_numpy(rows[:, c])
    if show == "stationary":
        shares = to_numpy(chain.average_over_groups(model._stationary_shares(rows)))
        for state, title in enumerate(titles):
            ax.plot(grid, shares[:, state], color=f"C{state}", label=title)
    else:
        for i, title in enumerate(titles):
            probs = to_numpy(chain.average_over_groups(chain.matrices(rows)[..., i, :]))
            for k, j in enumerate(j for j in np.flatnonzero(probs.any(0)) if j != i):
                style, label = ("-", "--", ":", "-.")[k % 4], f"{title} to {titles[j]}"
                ax.plot(grid, probs[:, j], color=f"C{i}", linestyle=style, label=label)
    ax.set(xlabel=_axis_title(labels[c], "covariate"), ylim=(0, None))
    ax.set_ylabel("long-run share" if show == "stationary" else "transition probability")
    legend_beside(ax)
    return ax


@torch.no_grad()
def regressor_effects(
    model: HMM,
    x: Any,
    ax: Axes | None = None,
    *,
    regressor: str | int = 0,
    column: str | int = 0,
    names: list[str] | None = None,
    **inputs: Any,
) -> Axes:
    """Draw each state's mean over the range of one regressor, with the rest at their means.

    The data are coloured by their Viterbi states. For symbols, a binomial or a multinomial, the
    curves are the probability of one outcome.

    Args:
        model: A fitted `HMM` with regressors, or such an `ARHMM` without lags.
        x: One sequence or several, in any form that `HMM` lists.
        ax: The Matplotlib axes to draw on. By default a new figure is created.
        regressor: The name or index of the regressor. A category is named as in `summary`.
        column: The name or index of the feature. For a categorical feature, the last symbol's
            probability is drawn.
        names: A name for each state, for the legend. By default states are numbered.
        **inputs: `lengths`, `regressors`, `covariates`, `times` and `start_covariates`, as in
            `HMM.viterbi`.

    Returns:
        The axes that were drawn on.
    """
    obs = Observations.of(model, x, **inputs)
    if not model.emission.n_regressors or model.emission.n_past_frames():
        raise SeqmodelsError("expected a model with regressors, and without lags")
    features, titles = _features(model, obs), _state_titles(model, names)
    labels = list(model._axis_labels()["regressor"] or range(model.emission.n_regressors))
    d, e = _index(column, features, "column"), _index(regressor, labels, "regressor")
    emission, own, span = _emission_of(model, d, len(features))
    values, regressors = obs.data.frames.tensor_split([len(features)], 1)
    rows, n = _over_range(regressors, e), model.n_states
    one_trial = torch.eye(emission.n_features).to(rows)[0].expand(len(rows), -1)
    frames = torch.cat([one_trial, rows], 1).expand(n, -1, -1)
    weights = torch.eye(n).to(rows)[:, None].expand(-1, len(rows), -1)
    means = emission.fitted_frames(frames, torch.full((n,), len(rows)), weights)
    observed = values[:, d] / values[:, span].sum(1) if emission.has_totals else values[:, d]
    title = _axis_title(features[d], "value")
    if emission.takes_symbols:
        own = means.shape[2] - 1
        observed = (observed == own).to(observed).where(~observed.isnan(), observed)
        title = f"P({title} = {escape(model._feature_names().alphabets.get(d, [own])[-1])})"
    ax, states = get_axes(ax, 7, 3.5), obs.best_states()
    for state in range(n):
        points = (to_numpy(v[states == state]) for v in (regressors[:, e], observed))
        ax.plot(*points, ".", color=f"C{state}", markersize=3, alpha=0.35)
        curve = to_numpy(rows[:, e]), to_numpy(means[state, :, own])
        ax.plot(*curve, color=f"C{state}", lw=2, label=titles[state], zorder=3)
    ax.set(xlabel=_axis_title(labels[e], "regressor"), ylabel=title)
    legend_beside(ax)
    return ax


def _features(model: HMM, obs: Observations) -> list[Any]:
    """Return the features' names, or else their indices."""
    width = obs.data.frames.shape[1] - model.emission.n_regressors
    return list(obs.data.origin.display_names or model._feature_names().columns or range(width))


def _index(chosen: str | int, labels: Sequence[Any], what: str) -> int:
    if chosen not in [*labels, *range(len(labels))]:
        raise SeqmodelsError(f"expected a {what} among {list(labels)}, got {chosen!r}")
    return labels.index(chosen) if chosen in labels else int(chosen)


def _axis_title(label: Any, default: str) -> str:
    return escape(label) if isinstance(label, str) else default


def _state_titles(model: HMM, names: list[str] | None) -> list[str]:
    if names is not None and len(names) != model.n_states:
        raise SeqmodelsError(f"expected {model.n_states} names of states, got {len(names)}")
    return [escape(name) for name in names or (f"state {k}" for k in range(model.n_states))]


def _emission_of(model: HMM, d: int, width: int) -> tuple[Any, int, slice]:
    """Return the emission that models feature `d` of `width`, that feature's index in it, and the
    slice of all its features.
    """
    if not hasattr(model.emission, "part_of"):
        return model.emission, d, slice(width)
    part, span = model.emission.part_of(d)
    return part, d - span.start, span


def _over_range(values: Tensor, column: int) -> Tensor:
    """Return rows in which one column of `values` `[F, K]` spans its range, and the rest are at
    their means.
    """
    rows, (low, high) = values.mean(0).repeat(N_POINTS, 1), values[:, column].aminmax()
    rows[:, column] = torch.linspace(float(low), float(high), N_POINTS).to(rows)
    return rows


def _bin_edges(values: Array, is_discrete: bool) -> tuple[Array, Array]:
    """Return the edges of a histogram's bars, and of the bins on which densities are drawn."""
    if is_discrete:
        step = 1 + np.ptp(values) // MAX_BARS
        edges = np.arange(values.min() - 0.5, values.max() + step, step)
        return edges, edges
    edges = np.histogram_bin_edges(values, int(np.clip(len(values) ** 0.5 * 1.5, 10, MAX_BARS)))
    return edges, np.linspace(edges[0], edges[-1], N_POINTS)


def _dwell_probabilities(chain: Any, inputs: Tensor | None) -> Array:
    """Return P(a visit lasts d frames), `[N, D]`, by following each visit through the graph."""
    forward, zeros = chain.filter(), chain.logits.new_zeros(2, chain.n_columns)
    scores = chain.graph_scores(zeros, None if inputs is None else inputs.expand(2, -1))
    step = forward.step_matrix(to_numpy(scores)[1])
    inside = chain.sum_by_state(np.eye(len(step))).T  # [N, S]
    beliefs = [np.exp(forward.belief) @ step]
    for _ in range(N_POINTS):
        beliefs.append(beliefs[-1] @ step)
    entries = (sum(beliefs) * (1 - inside)) @ step * inside
    mass = np.where(entries.any(1, keepdims=True), entries, beliefs[0] * inside)
    mass, probs = mass / mass.sum(1, keepdims=True).clip(1e-300), list[Array]()
    while len(probs) < MAX_DWELL:
        before, mass = mass.sum(1), mass @ step * inside
        probs.append(np.where(before - mass.sum(1) > 1e-9, before - mass.sum(1), 0))
        if len(probs) >= 10 and not (np.any(probs, 0) & (mass.sum(1) > 1 - COVERAGE)).any():
            break
    return np.array(probs).T


def _draw_visits(ax: Axes, obs: Observations, n_states: int, longest: int) -> None:
    """Draw the lengths of the Viterbi visits, but for each sequence's first and last."""
    path, ends = to_numpy(obs.best_states()), obs.data.lengths.numpy().cumsum()
    starts = np.union1d(np.flatnonzero(np.diff(path)) + 1, ends)
    is_whole = ~np.isin(starts[:-1], ends) & ~np.isin(starts[1:], ends)
    lengths, states = np.diff(starts)[is_whole], path[starts[:-1]][is_whole]
    step = 1 + longest // MAX_BARS
    edges = np.arange(0.5, longest + step, step)
    for state in np.intersect1d(states, range(n_states)):
        own = lengths[states == state]
        heights = np.histogram(own, edges)[0] / (len(own) * step)
        ax.stairs(heights, edges, fill=True, color=f"C{state}", alpha=0.25)
