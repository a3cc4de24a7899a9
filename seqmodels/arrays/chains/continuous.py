"""A Markov chain in continuous time, observed at irregular times.

    q[i,j](z) = intensities[i,j] * exp(intensity_effects[i,j] @ z)      for i != j
    q[i,i](z) = -sum_j q[i,j](z)
    P = expm(Q(z) * interval)

A frame contributes P[i,j], or the density (P @ Q)[i,j] if it records the exact time of entering the
absorbing state j (Jackson, "Multi-state models for panel data: the msm package for R", 2011).

EM treats the path between frames as missing data (Bladt and Sorensen, "Statistical inference for
discretely observed Markov jump processes", 2005). With G the gradient of the log-likelihood in Q,
q[i,j] G[i,j] is the expected number of jumps from i to j, and G[i,i] the expected time spent in i.
The M-step is a Poisson regression of the jumps, with those times as exposures.
"""

from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor, nn

from seqmodels.arrays.chains.covariates import CovariateChain
from seqmodels.arrays.chains.effects import update_regression
from seqmodels.arrays.chains.logit_regression import MAX_HALVINGS, MAX_STEP
from seqmodels.arrays.chains.part import Counts, Part
from seqmodels.arrays.chains.start import ContinuousStationaryStart, GivenStart
from seqmodels.arrays.chains.transitions import check_forbidden, initial_logits
from seqmodels.arrays.chains.uniformisation import transition_matrices
from seqmodels.base.errors import SeqmodelsError
from seqmodels.emissions.tables import Table, as_table

INITIAL_JUMPS = 0.25  # from each state in a mean interval
N_KINDS = 3
PLAIN, EXACT, GIVEN = range(N_KINDS)  # a frame contributes a probability, a density, or nothing


class IntensityTable(Table):
    """An accessor for an intensity matrix, whose diagonal follows from its other entries."""

    def write(self, name: str, value: Any) -> None:
        Table.write(self._replace(rule="finite"), name, value)


class Intensities(Part):
    """The rates of the jumps between states. The chain's `logits` are their logs."""

    def __init__(self, chain: Any) -> None:
        super().__init__(chain)
        chain.logits = nn.Parameter(initial_logits(chain.options))
        if chain.n_covariates:
            chain.effects = nn.Parameter(torch.zeros(*chain.logits.shape, chain.n_covariates))

    def logits(self, inputs: Any = None) -> Tensor:
        """Return the log intensities `[N, N]`; with covariates, `[..., N, N]`."""
        chain = self.chain
        if not chain.n_covariates:
            return chain.logits
        covariates = inputs[..., : chain.n_covariates]
        return chain.logits + torch.einsum("...c,ijc->...ij", covariates, chain.effects)

    def tables(self) -> dict[str, Table]:
        chain, logs = self.chain, self.chain.logits

        def stored(matrix: Tensor) -> tuple[Tensor]:
            rates = matrix * (1 - torch.eye(self.n_states).to(matrix))
            for place in (rates < 0).nonzero()[:1].tolist():
                raise SeqmodelsError(f"expected intensities from 0 up, got less at {place}")
            check_forbidden("intensities", rates, chain.options)
            return (rates.log(),)

        axes = "state", "next"
        rates = IntensityTable((logs,), axes, lambda: generator(logs), stored, "positive")
        if not chain.n_covariates:
            return {"intensities": rates}
        effects = Table.plain(chain.effects, *axes, "covariate")._replace(
            in_use=lambda: (logs.isfinite()[..., None].expand_as(chain.effects),)
        )
        return {"intensities": rates, "intensity_effects": effects}

    def prepare_to_fit(self, inputs: Any) -> None:
        """Scale untrained intensities to the unit of time."""
        logs, intervals = self.chain.logits, inputs[:, -1]
        is_new = logs.requires_grad and not logs[logs.isfinite()].any()
        if is_new and intervals.any():
            n_moves = logs.isfinite().sum(1, keepdim=True).clamp_min(1)
            logs += (INITIAL_JUMPS / n_moves / intervals[intervals > 0].mean()).log()

    def update(self, counts: Counts) -> None:
        """Take one step of Newton's method for the Poisson regression of the expected jumps."""
        chain, inputs = self.chain, torch.from_numpy(counts.inputs)
        if not any(value.requires_grad for value in self._parameters()):
            return
        logs = self.logits(inputs.to(chain.logits)).detach().cpu().double()
        jumps, times = _expected_path(logs, inputs, counts.moves[:, 1:], chain.options.exact_states)
        z, starts = counts.inputs[:, : chain.n_covariates], counts.moves[:, 0] * chain.stationary
        if not chain.n_covariates:
            z, jumps, times, starts = z[:1], jumps[None], times[None], starts.sum(0)[None]

        def improve(weights: Array, free: Array, design: Array) -> Array:
            return _improve_rates(weights, free, design, jumps, times, starts)

        update_regression(chain.logits, getattr(chain, "effects", None), z, improve)

    def _parameters(self) -> list[Tensor]:
        return [value for table in self.tables().values() for value in table.parameters]


class ContinuousChain(CovariateChain):
    """A chain whose transition matrix at each frame depends on the time since the frame before."""

    def new_start(self) -> Part:
        if self.options.given_start:
            return GivenStart(self)
        return ContinuousStationaryStart(self) if self.stationary else super().new_start()

    def new_transitions(self) -> Part:
        return Intensities(self)

    def matrices(self, covariates: Tensor | None = None, intervals: Any = 1.0) -> Tensor:
        """Return the transition probabilities `[..., N, N]` over `intervals` `[...]` of time."""
        spans = as_table("intervals", intervals).to(self.logits)[..., None, None]
        if not (spans >= 0).all():
            raise SeqmodelsError(f"expected intervals of time from 0 up, got {intervals!r:.80}")
        return torch.linalg.matrix_exp(generator(self.transitions.logits(covariates)) * spans)

    @torch.no_grad()
    def dwell_times(self, covariates: Tensor | None) -> Tensor:
        return 1 / self.transitions.logits(covariates).exp().sum(-1)

    def frame_inputs(self, scores: Tensor, inputs: Any) -> Tensor:
        """Append to `inputs` `[..., T, I]` whether each frame is `PLAIN`, `EXACT` or `GIVEN`.

        Emission `scores` `[..., T, N]` of minus infinity show which states are known.
        """
        kinds = torch.full_like(inputs[..., 0], PLAIN)
        if self.options.exact_states:
            kinds = kinds.masked_fill(_is_first(self._is_absorbed(scores)), EXACT)
        if self.options.given_start:
            kinds = kinds.masked_fill(_is_first(scores.isneginf().any(-1)), GIVEN)
        return torch.cat([inputs, kinds[..., None]], -1)

    def graph_scores(self, scores: Tensor, inputs: Tensor | None) -> Tensor:
        """Return each arc's score. An observed frame is in an exact state only if that is known."""
        if self.options.exact_states:
            is_alive = scores.detach().any(-1) & ~self._is_absorbed(scores)
            is_exact = _mask(self.options.exact_states, self.logits)
            scores = scores.masked_fill(is_alive[..., None] & is_exact, -torch.inf)
        return super().graph_scores(scores, inputs)

    def log_frame_moves(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        logs = self.transitions.logits(inputs)
        first = logs[..., :1, :, :] if self.n_covariates else logs
        start = self.start.log_probs(first, inputs[..., :1, :])
        moves = log_factors(generator(logs), inputs, self.options.exact_states)
        return start.where(inputs[..., -1:] != GIVEN, 0), moves

    def _is_absorbed(self, scores: Tensor) -> Tensor:
        return (scores.isneginf() | _mask(self.options.exact_states, scores)).all(-1)


def generator(log_rates: Tensor) -> Tensor:
    """Return the intensity matrices `[..., N, N]`, given logs with a diagonal of minus infinity."""
    rates = log_rates.exp()
    return rates - torch.diag_embed(rates.sum(-1))


def log_factors(matrices: Tensor, inputs: Tensor, exact_states: tuple[int, ...]) -> Tensor:
    """Return the log probability, or density, of each move into each frame: `[..., N, N]`.

    The intensity `matrices` are `[N, N]` or `[..., N, N]`. The last two `inputs` `[..., I]` are the
    time since the frame before, and the kind of frame.
    """
    intervals, kinds = inputs[..., -2], inputs[..., -1]
    if matrices.ndim > 2 or intervals.requires_grad:
        products, rows = matrices * intervals[..., None, None], intervals > 0
        probs = torch.eye(matrices.shape[-1]).to(products).expand_as(products).clone()
        probs[rows] = torch.linalg.matrix_exp(products[rows])
        return _log_factors(probs, matrices, intervals, kinds, exact_states)
    # Frames with the same interval and kind, such as all the padding, are done once.
    spans, places = intervals.flatten().unique(return_inverse=True)
    codes = places * N_KINDS + kinds.flatten().long()
    is_used = codes.bincount(minlength=1) > 0
    used, places = is_used.nonzero()[:, 0], (is_used.cumsum(0) - 1)[codes]
    spans = spans[used // N_KINDS]
    probs = transition_matrices(matrices, spans)
    factors = _log_factors(probs, matrices, spans, used % N_KINDS, exact_states)
    return factors.index_select(0, places).view(*intervals.shape, *matrices.shape)


def _log_factors(
    probs: Tensor, matrices: Tensor, intervals: Tensor, kinds: Tensor, exact_states: tuple[int, ...]
) -> Tensor:
    """Do `log_factors`, given the transition probabilities `[..., N, N]` over the intervals."""
    n = matrices.shape[-1]
    stays = torch.eye(n, dtype=torch.bool, device=matrices.device)
    reachable = _reachable((matrices.detach() > 0).reshape(-1, n, n).any(0) | stays)
    possible = reachable.where((intervals > 0)[..., None, None], stays)
    if exact_states:
        is_density = (kinds == EXACT)[..., None, None] & _mask(exact_states, matrices)
        possible = (possible.to(probs) @ matrices.detach() > 0).where(is_density, possible)
        probs = (probs @ matrices).where(is_density, probs)
    logs = probs.clamp_min(torch.finfo(probs.dtype).tiny).log().masked_fill(~possible, -torch.inf)
    return logs.masked_fill((kinds == GIVEN)[..., None, None], 0)


def _expected_path(
    log_rates: Tensor, inputs: Tensor, moves: Array, exact_states: tuple[int, ...]
) -> tuple[Array, Array]:
    """Return the expected jumps `[..., N, N]` and times in each state `[..., N]` between frames.

    `moves` `[F, N, N]` are the posteriors of the states at the ends of each interval. The results
    are summed over the intervals if the `log_rates` are `[N, N]`.
    """
    with torch.inference_mode(False), torch.enable_grad():
        matrices, inputs = generator(log_rates).clone().requires_grad_(), inputs.clone()
        factors = log_factors(matrices, inputs, exact_states)
        slopes = torch.autograd.grad(factors, matrices, torch.from_numpy(moves))[0].clamp_min(0)
    jumps = log_rates.exp() * slopes
    return jumps.numpy(), slopes.diagonal(dim1=-2, dim2=-1).numpy()


def _improve_rates(
    weights: Array, free: Array, inputs: Array, jumps: Array, times: Array, starts: Array
) -> Array:
    """Take one Newton step, with backtracking, on the `weights` `[N, N, K]` of the log intensities.

    `inputs` `[F, K]`, `jumps` `[F, N, N]` and `times` `[F, N]` describe F intervals. `starts`
    `[F, N]` count the initial states that were drawn from the stationary distribution.
    """
    allowed, firsts = np.isfinite(weights[..., 0]), starts.sum(1) > 1e-6
    counts, exposures = jumps[:, allowed], times[:, allowed.nonzero()[0]]

    def evaluate(values: Array) -> tuple[float, Array, Array]:
        """Return the objective, its gradient `[F, M]` in the M log rates, and the mean jumps."""
        logs = inputs @ values.T
        means = np.exp(logs) * exposures
        objective, slopes = float((counts * logs - means).sum()), counts - means
        if firsts.any():
            term, start_slopes = _stationary_term(logs[firsts], allowed, starts[firsts])
            objective += term
            slopes[firsts] += start_slopes
        return objective, slopes, means

    values, mask = weights[allowed], free[allowed]
    objective, slopes, means = evaluate(values)
    gradient = (slopes.T @ inputs) * mask
    curvature = (means.T[:, None] * inputs.T) @ inputs * mask[:, None] * mask[..., None]
    damping = 1e-9 + 0.01 * np.abs(gradient)
    curvature += damping[..., None] * np.eye(inputs.shape[1])
    step = np.linalg.solve(curvature, gradient[..., None])[..., 0]
    step *= MAX_STEP / np.abs(step).max(1, keepdims=True, initial=MAX_STEP)
    result = weights.copy()
    for halving in range(MAX_HALVINGS):
        if evaluate(trial := values + step / 2**halving)[0] >= objective:
            result[allowed] = trial
            break
    return result


def _stationary_term(log_rates: Array, allowed: Array, starts: Array) -> tuple[float, Array]:
    """Return the log-likelihood of initial states `[B, N]` under the stationary distributions, and
    its gradient in the `log_rates` `[B, M]` of the `allowed` jumps.
    """
    with torch.inference_mode(False), torch.enable_grad():
        logs = torch.tensor(log_rates, requires_grad=True)
        matrices = logs.new_full((len(logs), *allowed.shape), -torch.inf)
        matrices[:, torch.from_numpy(allowed)] = logs
        total = (torch.from_numpy(starts) * ContinuousStationaryStart.of(matrices)).sum()
        return total.item(), torch.autograd.grad(total, logs)[0].numpy()


def _reachable(moves: Tensor) -> Tensor:
    """Return the transitive closure `[N, N]` of a mask of moves that includes the diagonal."""
    for _ in range(len(moves).bit_length()):
        moves = moves.float() @ moves.float() > 0
    return moves


def _is_first(mask: Tensor) -> Tensor:
    """Keep only the first True along the last axis."""
    return mask & (mask.cumsum(-1) == 1)


def _mask(states: tuple[int, ...], like: Tensor) -> Tensor:
    return torch.tensor([s in states for s in range(like.shape[-1])], device=like.device)
