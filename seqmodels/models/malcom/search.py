"""The search for the most likely smooth path through MALCOM's hidden space, and its gradient."""

import math
from collections.abc import Callable, Sequence
from functools import partial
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
        self.terms = [_StreamTerm(*pair) for pair in zip(streams, symbols.unbind(2), strict=False)]

    @torch.no_grad()
    @denormals_flushed()
    def best_paths(self) -> Tensor:
        """Return the most likely smooth paths [B,T,D], by Polak-Ribière conjugate gradients.

        The search starts from the low-passed means of the observed classes. Each step is a Newton
        step with the Fisher information, and is shortened if the previous one was rejected.
        """
        n_observed = torch.stack([term.observed for term in self.terms], 2).sum(2, keepdim=True)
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
        pairs = zip(self.terms, indicators, strict=True)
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


class _StreamTerm:
    """The log probability of one stream of symbols given MALCOM's hidden path, with derivatives."""

    def __init__(self, stream: Stream, symbols: Tensor) -> None:
        self.stream, self.classes, self.observed = stream, symbols.clamp(min=0), symbols != NONE
        self.weights, self.bias = stream.natural_parameters()

    def means(self) -> Tensor:
        """Return the Gaussian mean [B,T,D] of each frame's symbol, or 0 where none is observed."""
        return self.stream.means[self.classes] * self.observed[..., None]

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return log P(symbols | x) [B] and its gradient in x [B,T,D], and cache the posteriors."""
        statistics = self.stream.sufficient_statistics(x)
        self.posteriors = nn.functional.linear(statistics, self.weights, self.bias).softmax(2)
        likelihoods = self.posteriors.gather(2, self.classes[..., None])[..., 0]
        value = (likelihoods.clamp(min=torch.finfo(x.dtype).tiny).log() * self.observed).sum(1)
        gradient = self.weights[self.classes] - self.posteriors @ self.weights
        return value, self._position_gradient(gradient, x)

    def gradient(self, x: Tensor, indicators: Tensor) -> Tensor:
        """Return the gradient [B,T,D] of log P(symbols | x) with respect to the paths x.

        The result is differentiable in the stream's parameters and the one-hot `indicators`
        [B,T,K].
        """
        weights = self.stream.natural_parameters()[0]
        return self._position_gradient((indicators - self.stream(x).exp()) @ weights, x)

    def fisher_times(self, x: Tensor, direction: Tensor) -> Tensor:
        """Multiply a direction [B,T,D] by the Fisher information of the hidden paths x.

        `evaluate(x)` must have been called last.
        """
        changes = self._statistics_direction(direction, x) @ self.weights.T
        changes = changes - (self.posteriors * changes).sum(2, keepdim=True)
        return self._position_gradient((self.posteriors * changes) @ self.weights, x)

    def curvature(self, x: Tensor, direction: Tensor) -> Tensor:
        """Return d' F d [B], for a direction d and the Fisher information F of the hidden paths x.

        `evaluate(x)` must have been called last.
        """
        direction = self._statistics_direction(direction, x)
        mean = ((self.posteriors @ self.weights) * direction).sum(2, keepdim=True)
        weights = nn.functional.pad(self.weights, (0, 1), value=-1.0)
        variance = (torch.cat([direction, mean], 2) @ weights.T).square_().mul_(self.posteriors)
        return (variance.sum(2) * self.observed).sum(1)

    def _statistics_direction(self, direction: Tensor, x: Tensor) -> Tensor:
        """Return the directional derivative of the statistics x and, if used, x * x / 2."""
        return torch.cat([direction, x * direction], 2) if self.stream.own_variances else direction

    def _position_gradient(self, gradient: Tensor, x: Tensor) -> Tensor:
        """Convert a gradient in the statistics (x, x * x / 2) to one in x, 0 where unobserved."""
        gradient = gradient * self.observed[..., None]
        linear, square = gradient[..., : x.shape[2]], gradient[..., x.shape[2] :]
        return linear + square * x if self.stream.own_variances else linear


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
