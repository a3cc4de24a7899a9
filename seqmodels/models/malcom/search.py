"""The search for the most likely smooth path through MALCOM's hidden space, and its gradient."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby, islice
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from seqmodels.base.devices import widest_float
from seqmodels.models.malcom.stream import Stream
from seqmodels.ops.cpu.compiled import denormals_flushed
from seqmodels.ops.graph import NONE

MAX_BASIS_FRAMES = 1024  # longer paths are smoothed by FFT

Filter = Callable[[Tensor], Tensor]  # from padded sequences [B,T,D] to their smoothed values


class PathSearch:
    """A conjugate-gradient search for MALCOM's most likely smooth hidden paths, given symbols.

    Each sequence has its own search directions and step sizes, so its path does not depend on the
    rest of the batch.

    Args:
        streams: The priors and Gaussians of each stream's classes.
        symbols: The classes `[B, T, streams]`, with NONE on padding and where unobserved.
        smooth: The low-pass filter that defines which paths are smooth, from `low_pass`.
        tether: The precision of the zero-mean Gaussian prior on positions.
        steps: The number of conjugate-gradient steps.
    """

    @torch.no_grad()
    def __init__(
        self, streams: Sequence[Stream], symbols: Tensor, smooth: Filter, tether: float, steps: int
    ) -> None:
        self.smooth, self.tether, self.n_steps = smooth, tether, steps
        alike = groupby(list(streams)[: symbols.shape[2]], lambda s: (s.n_classes, s.own_variances))
        groups = [list(group) for _, group in alike]
        parts = symbols.split([len(group) for group in groups], 2)
        self.terms = [_StreamsTerm(*pair) for pair in zip(groups, parts, strict=True)]

    @torch.no_grad()
    @denormals_flushed()
    def best_paths(self) -> Tensor:
        """Return the most likely smooth paths [B,T,D], by Polak-Ribière conjugate gradients.

        The search starts from the low-passed means of the observed classes. Each step is a Newton
        step with the Fisher information, and is shortened if the previous one was rejected.
        """
        n_observed = torch.cat([term.observed for term in self.terms], 2).sum(2, keepdim=True)
        x = self.smooth(sum(term.means() for term in self.terms) / n_observed.clamp(min=1))
        value, gradient = self._evaluate(x)
        direction, trust, tiny = gradient, torch.ones_like(value), torch.finfo(x.dtype).tiny
        for _ in range(self.n_steps):
            curvatures = (term.curvature(x, direction) for term in self.terms)
            curvature = sum(curvatures, self.tether * _dot(direction, direction))
            step = trust * _dot(gradient, direction) / curvature.clamp(min=tiny)
            trial = x + step[:, None, None] * direction
            new_value, new_gradient = self._evaluate(trial)
            # The margin stops rounding errors from rejecting steps after convergence.
            better = new_value >= value - 1e-5 * value.abs()
            previous = _dot(gradient, gradient).clamp(min=tiny)
            beta = _dot(new_gradient, new_gradient - gradient) / previous
            conjugate = new_gradient + beta.clamp(min=0)[:, None, None] * direction
            accepted = better[:, None, None]
            x, direction = trial.where(accepted, x), conjugate.where(accepted, gradient)
            value, gradient = new_value.where(better, value), new_gradient.where(accepted, gradient)
            trust = torch.where(better, (2 * trust).clamp(max=1), trust / 4)
        return x

    def with_gradient(self, paths: Tensor, indicators: Sequence[Tensor]) -> Tensor:
        """Make the best paths [B,T,D] differentiable, by the implicit function theorem.

        Gradients flow to the map's parameters and to `indicators`, each stream's one-hot classes
        [B,T,K]. The log probability has zero gradient at the best path. If a change makes that
        gradient g, the path moves by inv(H) g, where H is the curvature.
        """
        rest = iter(indicators)
        one_hots = [torch.stack(list(islice(rest, len(term.streams))), 2) for term in self.terms]
        pairs = zip(self.terms, one_hots, strict=True)
        gradient = sum(term.gradient(paths, one_hot) for term, one_hot in pairs)
        return _ImplicitGradient.apply(gradient, paths, partial(self._solve_fisher_system, paths))

    def _evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return log P(symbols, paths) [B] at paths x [B,T,D], and its low-passed gradient in x."""
        values, gradients = zip(*(term.evaluate(x) for term in self.terms), strict=True)
        total = sum(values, -self.tether / 2 * _dot(x, x))
        return total, self.smooth(sum(gradients, -self.tether * x))

    def _solve_fisher_system(self, paths: Tensor, gradient: Tensor) -> Tensor:
        """Solve H v = gradient for a smooth v [B,T,D], by linear conjugate gradients.

        H is the Fisher information at `paths`, plus the precision of the prior on positions.
        """
        self._evaluate(paths)
        residual = direction = self.smooth(gradient)
        solution, error = torch.zeros_like(residual), _dot(residual, residual)
        tiny, tolerance = torch.finfo(error.dtype).tiny, error * torch.finfo(error.dtype).eps
        for _ in range(self.n_steps):
            products = (term.fisher_times(paths, direction) for term in self.terms)
            product = self.smooth(sum(products, self.tether * direction))
            step = error / _dot(direction, product).clamp(min=tiny)
            step = step.where(error > tolerance, 0)[:, None, None]  # stop once converged
            solution, residual = solution + step * direction, residual - step * product
            previous, error = error, _dot(residual, residual)
            beta = (error / previous).where(error > tolerance, 0)
            direction = residual + beta[:, None, None] * direction
        return solution


class _ImplicitGradient(torch.autograd.Function):
    """An autograd function that returns `paths`, and sends `solve(gradient)` to its first input."""

    generate_vmap_rule = True

    @staticmethod
    def forward(path_gradient: Tensor, paths: Tensor, solve: Callable) -> Tensor:
        return paths.clone()

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        context.solve = inputs[2]

    @staticmethod
    @once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return context.solve(gradient), None, None


class _StreamsTerm:
    """The log probability of symbols [B,T,S] given MALCOM's hidden path, with its derivatives.

    The S streams each have K classes and the same kind of variances, so one matrix product scores
    them all.
    """

    def __init__(self, streams: Sequence[Stream], symbols: Tensor) -> None:
        self.streams, self.classes, self.observed = streams, symbols.clamp(min=0), symbols != NONE
        self.shape = len(streams), streams[0].n_classes
        self.own_variances = streams[0].own_variances
        self.weights, self.bias = self._natural_parameters()
        self.observed_weights = self._sum_observed(self.weights)

    def means(self) -> Tensor:
        """Return the sum [B,T,D] of the Gaussian means of each frame's observed symbols."""
        return self._sum_observed(torch.cat([stream.means for stream in self.streams]))

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return log P(symbols | x) [B] and its gradient in x [B,T,D], and cache the posteriors."""
        posteriors = self._posteriors(x, self.weights, self.bias)
        likelihoods = posteriors.gather(3, self.classes[..., None])[..., 0]
        value = (likelihoods.clamp(min=torch.finfo(x.dtype).tiny).log() * self.observed).sum((1, 2))
        self.posteriors = posteriors.mul_(self.observed[..., None].to(x))
        gradient = self.observed_weights - self.posteriors.flatten(2) @ self.weights
        return value, self._position_gradient(gradient, x)

    def gradient(self, x: Tensor, indicators: Tensor) -> Tensor:
        """Return the gradient [B,T,D] of log P(symbols | x) with respect to the paths x.

        The result is differentiable in the streams' parameters and the one-hot `indicators`
        [B,T,S,K].
        """
        weights, bias = self._natural_parameters()
        errors = (indicators - self._posteriors(x, weights, bias)) * self.observed[..., None]
        return self._position_gradient(errors.flatten(2) @ weights, x)

    def fisher_times(self, x: Tensor, direction: Tensor) -> Tensor:
        """Multiply a direction [B,T,D] by the Fisher information of the hidden paths x.

        `evaluate(x)` must have been called last.
        """
        changes = self.posteriors * self._log_posterior_changes(x, direction)
        return self._position_gradient(changes.flatten(2) @ self.weights, x)

    def curvature(self, x: Tensor, direction: Tensor) -> Tensor:
        """Return d' F d [B], for a direction d and the Fisher information F of the hidden paths x.

        `evaluate(x)` must have been called last.
        """
        changes = self._log_posterior_changes(x, direction)
        return changes.square_().mul_(self.posteriors).sum((1, 2, 3))

    def _natural_parameters(self) -> tuple[Tensor, Tensor]:
        """Return all the streams' weights and biases, with one row for each of S * K classes."""
        weights, biases = zip(*(s.natural_parameters() for s in self.streams), strict=True)
        return torch.cat(weights), torch.cat(biases)

    def _sum_observed(self, table: Tensor) -> Tensor:
        """Sum the rows of `table` [S * K, F] for each frame's observed symbols, giving [B,T,F]."""
        first_rows = self.shape[1] * torch.arange(self.shape[0], device=table.device)
        rows = (self.classes + first_rows).where(self.observed, len(table))
        return nn.functional.embedding(rows, nn.functional.pad(table, (0, 0, 0, 1))).sum(2)

    def _posteriors(self, x: Tensor, weights: Tensor, bias: Tensor) -> Tensor:
        logits = nn.functional.linear(self.streams[0].sufficient_statistics(x), weights, bias)
        return logits.unflatten(2, self.shape).softmax(3)

    def _log_posterior_changes(self, x: Tensor, direction: Tensor) -> Tensor:
        """Return the derivative [B,T,S,K] of each class's log posterior along a direction."""
        if self.own_variances:  # the statistics are x and x * x / 2
            direction = torch.cat([direction, x * direction], 2)
        changes = (direction @ self.weights.T).unflatten(2, self.shape)
        return changes - (self.posteriors * changes).sum(3, keepdim=True)

    def _position_gradient(self, gradient: Tensor, x: Tensor) -> Tensor:
        """Convert a gradient in the statistics (x and, if used, x * x / 2) to one in x."""
        linear, square = gradient[..., : x.shape[2]], gradient[..., x.shape[2] :]
        return linear + square * x if self.own_variances else linear


def low_pass(lengths: Tensor, n_frames: int, cutoff: float, like: Tensor) -> Filter:
    """Return a function that low-pass filters padded sequences [B,T,D], with T = `n_frames`.

    It projects each sequence onto its first floor(2 * length * cutoff) + 1 DCT basis functions.
    `cutoff` is in cycles per frame, and `like` gives the dtype and the device.
    """
    lengths, wide = lengths.to(like.device), widest_float(like.device)
    counts = ((2 * cutoff * lengths.to(wide) + 1e-9).long() + 1).minimum(lengths)

    def by_fft(values: Tensor) -> Tensor:
        smoothed = torch.zeros_like(values)
        for row, (length, count) in enumerate(zip(lengths.tolist(), counts.tolist(), strict=True)):
            mirrored = torch.cat([values[row, :length], values[row, :length].flip(0)])
            spectrum = torch.fft.rfft(mirrored, dim=0)[:count]
            smoothed[row, :length] = torch.fft.irfft(spectrum, 2 * length, dim=0)[:length]
        return smoothed

    if not torch.compiler.is_exporting() and n_frames > MAX_BASIS_FRAMES:
        return by_fft
    sizes = lengths[:, None, None].to(wide).clamp(min=1)
    t = torch.arange(n_frames, device=like.device)[:, None]
    # At least two basis functions, since `torch.export` treats a size of one as a special case.
    k = torch.arange(torch.sym_int(2 * cutoff * n_frames) + 2, device=like.device)
    basis = ((t + 0.5) * k / sizes * math.pi).cos() * ((1 + (k > 0)) / sizes).sqrt()
    basis = (basis * (t < sizes) * (k < counts[:, None, None])).to(like)
    return lambda values: basis @ (basis.mT @ values)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((1, 2))
