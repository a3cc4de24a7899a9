"""The search for the likeliest smooth path through a continuity map, and that path's gradient."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from seqmodels.base.devices import widest_float
from seqmodels.ops.cpu.compiled import denormals_flushed
from seqmodels.ops.graph import NONE

if TYPE_CHECKING:
    from seqmodels.models.malcom.emission import ContinuityMap, Stream

MAX_BASIS_FRAMES = 1024  # longer paths are smoothed by FFT


class PathSearch:
    """For symbols [B,T,S] that are NONE on padding. Every sequence has its own directions and step
    sizes, so its batch cannot change its path."""

    @torch.no_grad()
    def __init__(self, map: "ContinuityMap", symbols: Tensor, lengths: Tensor) -> None:
        self.map = map
        self.smooth = low_pass(lengths, symbols.shape[1], map.cutoff, map.streams[0].means)
        self.terms = [
            _StreamTerm(*pair) for pair in zip(map.streams, symbols.unbind(2), strict=False)
        ]

    @torch.no_grad()
    @denormals_flushed()
    def best_paths(self) -> Tensor:
        """[B,T,D], by conjugate gradients from the smoothed means of what was seen."""
        n_seen = (
            torch.stack([term.seen for term in self.terms], 2).sum(2, keepdim=True).clamp(min=1)
        )
        x = self.smooth(sum(term.means() for term in self.terms) / n_seen)
        value, gradient = self._measure(x)
        direction, trust, tiny = gradient, torch.ones_like(value), torch.finfo(x.dtype).tiny
        for _ in range(self.map.n_steps):
            bends = (term.curvature(x, direction) for term in self.terms)
            curvature = sum(bends, self.map.tether * _dot(direction, direction))
            step = trust * _dot(gradient, direction) / curvature.clamp(min=tiny)
            trial = x + step[:, None, None] * direction
            reached, slope = self._measure(trial)
            # The margin keeps rounding from deciding, once the path has settled.
            better = reached >= value - 1e-5 * value.abs()
            turn = _dot(slope, slope - gradient) / _dot(gradient, gradient).clamp(min=tiny)
            onward = slope + turn.clamp(min=0)[:, None, None] * direction
            moved = better[:, None, None]
            x, direction = trial.where(moved, x), onward.where(moved, gradient)
            value, gradient = reached.where(better, value), slope.where(moved, gradient)
            trust = torch.where(better, (2 * trust).clamp(max=1), trust / 4)
        return x

    def with_gradient(self, paths: Tensor, indicators: Sequence[Tensor]) -> Tensor:
        """The best paths as a function of the map, and of each stream's one-hot classes [B,T,K].

        The log probability is flat at the best path. So if a change gives it a slope g there, the
        path moves by inv(H) g, where H is its curvature.
        """
        pairs = zip(self.terms, indicators, strict=True)
        slope = sum(term.gradient(paths, own) for term, own in pairs)
        return _Optimum.apply(slope, paths, partial(self._divide_by_curvature, paths))

    def _measure(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The log probability [B] of the symbols and the paths, and its smooth gradient [B,T,D]."""
        values, gradients = zip(*(term.measure(x) for term in self.terms), strict=True)
        total = sum(values, self.map.log_prior(x))
        return total, self.smooth(sum(gradients, -self.map.tether * x))

    def _divide_by_curvature(self, paths: Tensor, gradient: Tensor) -> Tensor:
        """Solve H v = gradient among smooth v, by linear conjugate gradients."""
        self._measure(paths)
        residual = direction = self.smooth(gradient)
        solution, size = torch.zeros_like(residual), _dot(residual, residual)
        tiny, settled = torch.finfo(size.dtype).tiny, size * torch.finfo(size.dtype).eps
        for _ in range(self.map.n_steps):
            products = (term.fisher_times(paths, direction) for term in self.terms)
            image = self.smooth(sum(products, self.map.tether * direction))
            step = size / _dot(direction, image).clamp(min=tiny)
            step = step.where(size > settled, 0)[:, None, None]  # or rounding would steer
            solution, residual = solution + step * direction, residual - step * image
            before, size = size, _dot(residual, residual)
            turn = (size / before).where(size > settled, 0)
            direction = residual + turn[:, None, None] * direction
        return solution


class _Optimum(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, slope: Tensor, paths: Tensor, solve: Callable) -> Tensor:
        context.solve = solve
        return paths.clone()

    @staticmethod
    @once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return context.solve(gradient), None, None


class _StreamTerm:
    """One stream's part in the search: log P(what was seen | path) and its derivatives."""

    def __init__(self, stream: "Stream", symbols: Tensor) -> None:
        self.stream, self.classes, self.seen = stream, symbols.clamp(min=0), symbols != NONE
        self.weights, self.bias = stream.polynomial()

    def means(self) -> Tensor:
        return self.stream.means[self.classes] * self.seen[..., None]

    def measure(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The value [B] and its gradient [B,T,D]."""
        logits = nn.functional.linear(self.stream.powers(x), self.weights, self.bias)
        self.shares = logits.softmax(2)
        own = self.shares.gather(2, self.classes[..., None])[..., 0]
        value = (own.clamp(min=torch.finfo(x.dtype).tiny).log() * self.seen).sum(1)
        return value, self._by_position(self.weights[self.classes] - self.shares @ self.weights, x)

    def gradient(self, x: Tensor, indicators: Tensor) -> Tensor:
        """As in `measure`, but differentiable in the map and in the classes' indicators [B,T,K]."""
        weights = self.stream.polynomial()[0]
        return self._by_position((indicators - self.stream(x).exp()) @ weights, x)

    def fisher_times(self, x: Tensor, direction: Tensor) -> Tensor:
        """The Fisher information at the last point measured, times a direction [B,T,D]."""
        direction = self._by_power(direction, x)
        changes = direction @ self.weights.T
        changes = changes - (self.shares * changes).sum(2, keepdim=True)
        return self._by_position((self.shares * changes) @ self.weights, x)

    def curvature(self, x: Tensor, direction: Tensor) -> Tensor:
        """The Fisher information [B] along a direction, at the last point measured."""
        direction = self._by_power(direction, x)
        mean = ((self.shares @ self.weights) * direction).sum(2, keepdim=True)
        weights = nn.functional.pad(self.weights, (0, 1), value=-1.0)
        spread = (torch.cat([direction, mean], 2) @ weights.T).square_().mul_(self.shares)
        return (spread.sum(2) * self.seen).sum(1)

    def _by_power(self, direction: Tensor, x: Tensor) -> Tensor:
        """A direction at x, to the direction in which the stream's `powers` of x then move."""
        return torch.cat([direction, x * direction], 2) if self.stream.own_variances else direction

    def _by_position(self, by_power: Tensor, x: Tensor) -> Tensor:
        """A gradient with respect to the stream's `powers` of x, to one with respect to x."""
        by_power = by_power * self.seen[..., None]
        linear, square = by_power[..., : x.shape[2]], by_power[..., x.shape[2] :]
        return linear + square * x if self.stream.own_variances else linear


def low_pass(
    lengths: Tensor, n_frames: int, cutoff: float, like: Tensor
) -> Callable[[Tensor], Tensor]:
    """The projection of [B,T,D] on each sequence's first floor(2 * length * cutoff) + 1 cosines."""
    lengths, wide = lengths.to(like.device), widest_float(like.device)
    counts = ((2 * cutoff * lengths.to(wide) + 1e-9).long() + 1).minimum(lengths)

    def by_fft(values: Tensor) -> Tensor:
        smoothed = torch.zeros_like(values)
        for row, (length, count) in enumerate(zip(lengths.tolist(), counts.tolist(), strict=True)):
            mirrored = torch.cat([values[row, :length], values[row, :length].flip(0)])
            spectrum = torch.fft.rfft(mirrored, dim=0)[:count]
            smoothed[row, :length] = torch.fft.irfft(spectrum, 2 * length, dim=0)[:length]
        return smoothed

    if n_frames > MAX_BASIS_FRAMES:
        return by_fft
    sizes = lengths[:, None, None].to(wide).clamp(min=1)
    t = torch.arange(n_frames, device=like.device)[:, None]
    k = torch.arange(min(n_frames, int(2 * cutoff * n_frames + 1e-9) + 1), device=like.device)
    basis = ((t + 0.5) * k / sizes * math.pi).cos() * ((1 + (k > 0)) / sizes).sqrt()
    basis = (basis * (t < sizes) * (k < counts[:, None, None])).to(like)
    return lambda values: basis @ (basis.mT @ values)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((1, 2))
