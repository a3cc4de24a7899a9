"""Dwell times with a Poisson or negative binomial distribution, and no longest visit.

    d - 1 ~ Poisson(dwell_means[s])       or
    d - 1 ~ NegativeBinomial of mean m = dwell_means[s], and variance m + m^2 / dwell_shapes[s]

The distribution is exact up to D frames. From there on, the probability of leaving stays at its
value for D frames, which gives a geometric tail (Langrock and Zucchini, "Hidden Markov models with
arbitrary state dwell-time distributions", 2011).
"""

import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor, nn

from seqmodels.arrays.chains.durations import ExplicitDurations, visits_of
from seqmodels.arrays.chains.logit_regression import MAX_HALVINGS
from seqmodels.arrays.chains.part import Counts
from seqmodels.emissions.tables import Table

RANGES = 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024  # the choices of D
MAX_TAIL = 1e-4  # the probability of a visit beyond D frames, at which a longer range is chosen
LOG_LIMIT = math.log(1e6)  # on the magnitude of an estimated log mean or log shape
NUDGE = 1e-4  # the step of the finite differences for the Fisher information


class ParametricDurations(ExplicitDurations):
    """The durations of a semi-Markov chain, as a table and a tail computed from a distribution."""

    def add_parameters(self) -> None:
        chain = self.chain
        chain.log_dwell_means = nn.Parameter(torch.zeros(self.n_states))
        if chain.options.duration_family == "negative_binomial":
            chain.log_dwell_shapes = nn.Parameter(torch.zeros(self.n_states))

    def parameters(self) -> list[Tensor]:
        names = "log_dwell_means", "log_dwell_shapes"
        return [getattr(self.chain, name) for name in names if hasattr(self.chain, name)]

    def tables(self) -> dict[str, Table]:
        pairs = zip(("dwell_means", "dwell_shapes"), self.parameters(), strict=False)
        return {name: Table.positive(logs, "state") for name, logs in pairs}

    def logits(self) -> tuple[Tensor, Tensor]:
        size = self.span - 1
        masses = log_masses(4 * size + 64, *self.parameters())
        # P(d > D) is one minus the masses so far, or where that cancels, a sum of the later masses.
        rest = 1 - masses[:, :size].exp().sum(1)
        longer = rest.clamp_min(1e-6).log().where(rest > 1e-6, masses[:, size:].logsumexp(1))
        last = masses[:, size - 1]
        table = torch.column_stack([masses[:, : size - 1], last.logaddexp(longer)])
        like = self.chain.logits
        return table.to(like), (longer - last).clamp_max(-math.log(1e-12)).to(like)

    @torch.no_grad()
    def needed_range(self) -> int | None:
        if self.chain.options.max_duration:
            return self.chain.options.max_duration
        longer = (1 - log_masses(RANGES[-1], *self.parameters()).exp().cumsum(1)).amax(0).tolist()
        return next((size for size in RANGES if longer[size - 1] < MAX_TAIL), RANGES[-1])

    def prepare_to_fit(self, inputs: Any) -> None:
        """Do nothing, since every parameter is in use from the start."""

    def start_from(self, states: Array) -> None:
        """Match the mean length of the path's visits, and as far as is safe their variance."""
        visited, lengths = visits_of(states)
        count = np.bincount(visited, minlength=self.n_states) + 1
        means = (np.bincount(visited, lengths - 1, self.n_states) + 1) / count
        variances = np.bincount(visited, (lengths - 1 - means[visited]) ** 2, self.n_states) / count
        shapes = (means**2 / (variances - means).clip(1e-9)).clip(0.5, 10)
        for logs, values in zip(self.parameters(), (means, shapes), strict=False):
            if logs.requires_grad:
                logs.copy_(torch.from_numpy(np.log(values)))

    def update(self, counts: Counts) -> None:
        """Take one step of Fisher scoring, with backtracking. The mean and shape are orthogonal."""
        if not (free := [value for value in self.parameters() if value.requires_grad]):
            return
        table, tail, firsts = self._split(counts)
        with torch.inference_mode(False), torch.enable_grad():
            before = self._objective(table, tail, firsts, counts)
            slopes = torch.autograd.grad(before, free)
        n_visits = before.new_tensor(table.sum(1) + firsts.sum(1) * self.chain.stationary)
        steps = [
            (slope / (n_visits * self._information(value) + 1e-12)).clamp(-1, 1)
            for value, slope in zip(free, slopes, strict=True)
        ]
        old = [value.clone() for value in free]
        for scale in [*0.5 ** np.arange(MAX_HALVINGS), 0]:
            for value, start, step in zip(free, old, steps, strict=True):
                value.copy_((start + scale * step).clamp(-LOG_LIMIT, LOG_LIMIT))
            if self._objective(table, tail, firsts, counts) >= before:
                return

    def _information(self, parameter: Tensor) -> Tensor:
        """Return one visit's Fisher information `[N]` about one of the log parameters."""
        values, size = self.parameters(), max(4 * self.span, RANGES[-1])
        masses = log_masses(size, *values)
        nudged = log_masses(size, *(v.double() + NUDGE * (v is parameter) for v in values))
        return (masses.exp() * ((nudged - masses) / NUDGE) ** 2).sum(1)


def log_masses(size: int, log_means: Tensor, log_shapes: Tensor | None = None) -> Tensor:
    """Return log P(0), ..., log P(size - 1) in float64, `[N, size]`; Poisson without shapes."""
    log_means = log_means.double()[:, None]
    counts = torch.arange(size).to(log_means)
    shared = counts * log_means - torch.lgamma(counts + 1)
    if log_shapes is None:
        return shared - log_means.exp()
    shapes = log_shapes.double().exp()[:, None]
    rising = (counts / shapes).log1p()  # summed, this is stable where lgamma would cancel
    ratio = (log_means.exp() / shapes).log1p()
    return shared + rising.cumsum(1) - rising - (counts + shapes) * ratio
