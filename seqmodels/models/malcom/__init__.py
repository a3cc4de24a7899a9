"""Maximum-likelihood continuity mapping, with several observables (MO-MALCOM).

    P(c | x) = N(x; c) P(c) / sum_k N(x; k) P(k)    for a code or a label c at the position x
    training maximises  prod_t prod_streams P(c[t] | x[t])  over the Gaussians, the priors, and
    paths x that have no energy above a cut-off; recognition finds x from the codes alone

Symbols come as [B,T,S]: a class for each frame in each stream, or NONE where it is not seen.
Source: Hogden and Valdez, "Bridging the gap between speech production and speech recognition".
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from seqmodels.emissions.base import Emission, Statistics
from seqmodels.emissions.frames import valid_frames
from seqmodels.models.malcom.codebook import Codebook
from seqmodels.moved import forwarding
from seqmodels.ops.cpu.compiled import denormals_flushed
from seqmodels.ops.graph import NONE
from seqmodels.parts import Part

__getattr__ = forwarding(__name__)

VARIANCES = ("shared", "own")
MAX_BASIS_FRAMES = 1024  # longer paths are smoothed by FFT


class Stream(nn.Module, Part):
    """A prior and a Gaussian over the map for each class. Without `own_variances` all variances
    are 1, which loses nothing against one shared covariance, since the map can be stretched."""

    def __init__(self, n_classes: int, n_dimensions: int, own_variances: bool = False) -> None:
        super().__init__()
        self.n_classes, self.n_dimensions = n_classes, n_dimensions
        self.own_variances = own_variances
        self.means = nn.Parameter(torch.zeros(n_classes, n_dimensions))
        self.prior_logits = nn.Parameter(torch.zeros(n_classes))
        if own_variances:
            self.log_variances = nn.Parameter(torch.zeros(n_classes, n_dimensions))

    def forward(self, positions: Tensor) -> Tensor:
        """log P(class | position): [...,D] to [...,K]."""
        return nn.functional.linear(self.powers(positions), *self.polynomial()).log_softmax(-1)

    def polynomial(self) -> tuple[Tensor, Tensor]:
        """log(P(c) N(x; c)), less what all classes share, as weights on `powers` and a bias."""
        if not self.own_variances:
            return self.means, self.prior_logits - self.means.square().sum(1) / 2
        precisions = (-self.log_variances).exp()
        bias = self.prior_logits - (self.means**2 * precisions + self.log_variances).sum(1) / 2
        return torch.cat([self.means * precisions, -precisions], 1), bias

    def powers(self, x: Tensor) -> Tensor:
        return torch.cat([x, x * x / 2], -1) if self.own_variances else x

    @classmethod
    def of_moments(cls, moments: Tensor) -> "Stream":
        """Each class's own Gaussian and share, from `class_moments`."""
        # One frame's worth of all positions steadies a class that is rare or absent.
        moments = moments + moments.sum(0) / moments[:, 0].sum()
        means, squares = (moments[:, 1:] / moments[:, :1]).chunk(2, 1)
        stream = cls(len(means), means.shape[1], own_variances=True).to(moments)
        stream.means.data = means.clone()
        stream.log_variances.data = (squares - means**2).clamp(min=1e-4).log()
        stream.prior_logits.data = (moments[:, 0] / moments[:, 0].sum()).log()
        return stream


class ContinuityMap(nn.Module, Part):
    """Paths have no energy above `cutoff` cycles a frame. A Gaussian prior of precision `tether`
    keeps them from running off, and their search takes `n_steps` steps."""

    def __init__(
        self, streams: Sequence[Stream], cutoff: float, tether: float = 0.05, n_steps: int = 8
    ) -> None:
        super().__init__()
        self.streams: Sequence[Stream] = nn.ModuleList(streams)  # type: ignore[assignment]
        self.cutoff, self.tether, self.n_steps = cutoff, tether, n_steps

    def log_probs(self, positions: Tensor, symbols: Tensor) -> Tensor:
        """log P(symbols | position) for each frame [B,T], over the leading streams."""
        return sum(  # type: ignore[return-value]
            _picked(stream(positions), seen)
            for stream, seen in zip(self.streams, symbols.unbind(2), strict=False)
        )

    def log_prior(self, positions: Tensor) -> Tensor:
        """Of each path [B], up to a constant."""
        return -self.tether / 2 * _dot(positions, positions)

    @torch.no_grad()
    @denormals_flushed()
    def paths(self, symbols: Tensor, lengths: Tensor) -> Tensor:
        """The likeliest smooth paths [B,T,D], 0 on padding, by conjugate gradients.

        Every sequence has its own directions and step sizes, so its batch cannot change its path.
        """
        symbols = symbols.masked_fill(~valid_frames(symbols, lengths)[..., None], NONE)
        like = self.streams[0].means
        smooth = low_pass(lengths, symbols.shape[1], self.cutoff, like)
        views = [_View(*pair) for pair in zip(self.streams, symbols.unbind(2), strict=False)]

        def measure(x: Tensor) -> tuple[Tensor, Tensor]:
            values, gradients = zip(*(view.measure(x) for view in views), strict=True)
            return sum(values, self.log_prior(x)), smooth(sum(gradients, -self.tether * x))

        n_seen = (symbols != NONE).sum(2, keepdim=True).clamp(min=1)
        x = smooth(sum(view.means() for view in views) / n_seen)
        value, gradient = measure(x)
        direction, trust, tiny = gradient, torch.ones_like(value), torch.finfo(x.dtype).tiny
        for _ in range(self.n_steps):
            bends = (view.curvature(x, direction) for view in views)
            curvature = sum(bends, self.tether * _dot(direction, direction))
            step = trust * _dot(gradient, direction) / curvature.clamp(min=tiny)
            trial = x + step[:, None, None] * direction
            reached, slope = measure(trial)
            # The margin keeps rounding from deciding, once the path has settled.
            better = reached >= value - 1e-5 * value.abs()
            turn = _dot(slope, slope - gradient) / _dot(gradient, gradient).clamp(min=tiny)
            onward = slope + turn.clamp(min=0)[:, None, None] * direction
            moved = better[:, None, None]
            x, direction = trial.where(moved, x), onward.where(moved, gradient)
            value, gradient = reached.where(better, value), slope.where(moved, gradient)
            trust = torch.where(better, (2 * trust).clamp(max=1), trust / 4)
        return x

    def neighbours(self, symbols: Tensor, lengths: Tensor) -> Statistics:
        """Sums for `start_from`: each class's count, and its smoothed count near the others."""
        sizes, like = [stream.n_classes for stream in self.streams], self.streams[0].means
        seen = (symbols != NONE) & valid_frames(symbols, lengths)[..., None]
        classes = symbols.clamp(min=0) + symbols.new_tensor([0, *sizes[:-1]]).cumsum(0)
        marks = like.new_zeros(*symbols.shape[:2], sum(sizes)).scatter_(2, classes, seen.to(like))
        smoothed = low_pass(lengths, symbols.shape[1], self.cutoff, like)(marks)
        pairs = like.new_zeros(sum(sizes), sum(sizes))
        for own, known in zip(classes.unbind(2), seen.unbind(2), strict=True):
            pairs.index_add_(0, own[known], smoothed[known])
        counts = marks.sum((0, 1)).double()
        return {"pairs": pairs.double(), "counts": counts, "frames": lengths.sum().to(counts)}

    @torch.no_grad()
    def start_from(self, neighbours: Statistics) -> None:
        """Place the classes so that the sequence of their means loses least by smoothing.

        That is an eigenproblem. A dimension that keeps the share r of its variance is stretched
        by sqrt(r / (1 - r)), which gives the paths a variance of 1 around each class.
        """
        counts, n_frames, n_streams = neighbours["counts"], neighbours["frames"], len(self.streams)
        # Without the added count, a rare class that comes in one run would get a dimension.
        scales = (counts + 0.1 * counts.mean()).rsqrt()
        centred = neighbours["pairs"] - counts[:, None] * counts / n_frames
        kept, axes = torch.linalg.eigh(scales[:, None] * centred * scales / n_streams)
        n_dimensions = min(self.streams[0].n_dimensions, len(kept))
        kept, axes = kept.flip(0)[:n_dimensions].clamp(0, 0.98), axes.flip(1)[:, :n_dimensions]
        axes = axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()
        means = axes * scales[:, None] * (n_streams * n_frames * kept / (1 - kept)).sqrt()
        sizes = [stream.n_classes for stream in self.streams]
        for stream, own, n in zip(
            self.streams, means.split(sizes), counts.split(sizes), strict=True
        ):
            stream.means[:, :n_dimensions] = own
            stream.prior_logits.copy_(((n + 0.5) / (n + 0.5).sum()).log())


class _View:
    """One stream's part in the search: log P(what was seen | path) and its derivatives."""

    def __init__(self, stream: Stream, symbols: Tensor) -> None:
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
        pull = (self.weights[self.classes] - self.shares @ self.weights) * self.seen[..., None]
        linear, square = pull[..., : x.shape[2]], pull[..., x.shape[2] :]
        return value, linear + square * x if self.stream.own_variances else linear

    def curvature(self, x: Tensor, direction: Tensor) -> Tensor:
        """The Fisher information [B] along a direction, at the last point measured."""
        if self.stream.own_variances:
            direction = torch.cat([direction, x * direction], 2)
        mean = ((self.shares @ self.weights) * direction).sum(2, keepdim=True)
        weights = nn.functional.pad(self.weights, (0, 1), value=-1.0)
        spread = (torch.cat([direction, mean], 2) @ weights.T).square_().mul_(self.shares)
        return (spread.sum(2) * self.seen).sum(1)


def class_moments(positions: Tensor, classes: Tensor, n_classes: int) -> Tensor:
    """Positions [...,D] and their classes [...] to each class's sums of [1, x, x * x]."""
    x = positions[classes != NONE].double()
    rows = torch.cat([x.new_ones(len(x), 1), x, x * x], 1)
    return rows.new_zeros(n_classes, rows.shape[1]).index_add_(0, classes[classes != NONE], rows)


def low_pass(
    lengths: Tensor, n_frames: int, cutoff: float, like: Tensor
) -> Callable[[Tensor], Tensor]:
    """The projection of [B,T,D] on each sequence's first floor(2 * length * cutoff) + 1 cosines."""
    lengths = lengths.to(like.device)
    counts = ((2 * cutoff * lengths.double() + 1e-9).long() + 1).minimum(lengths)

    def by_fft(values: Tensor) -> Tensor:
        smoothed = torch.zeros_like(values)
        for row, (length, count) in enumerate(zip(lengths.tolist(), counts.tolist(), strict=True)):
            mirrored = torch.cat([values[row, :length], values[row, :length].flip(0)])
            spectrum = torch.fft.rfft(mirrored, dim=0)[:count]
            smoothed[row, :length] = torch.fft.irfft(spectrum, 2 * length, dim=0)[:length]
        return smoothed

    if n_frames > MAX_BASIS_FRAMES:
        return by_fft
    sizes = lengths[:, None, None].double().clamp(min=1)
    t = torch.arange(n_frames, device=like.device)[:, None]
    k = torch.arange(min(n_frames, int(2 * cutoff * n_frames + 1e-9) + 1), device=like.device)
    basis = ((t + 0.5) * k / sizes * math.pi).cos() * ((1 + (k > 0)) / sizes).sqrt()
    basis = (basis * (t < sizes) * (k < counts[:, None, None])).to(like)
    return lambda values: basis @ (basis.mT @ values)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((1, 2))


def _picked(log_probs: Tensor, symbols: Tensor) -> Tensor:
    return log_probs.gather(2, symbols.clamp(min=0)[..., None])[..., 0] * (symbols != NONE)


class PathPosteriors(Emission):
    """The map has a stream for each of the codebook's, then one whose classes are the columns.

    Posteriors are divided by the states' shares of the frames, to the power `prior_scale`.
    Gradients reach the states' Gaussians, but pass neither the path search nor the codebook.
    """

    log_shares: Tensor

    def __init__(self, codebook: Codebook, map: ContinuityMap, prior_scale: float = 1.0) -> None:
        super().__init__()
        self.codebook, self.map, self.prior_scale = codebook, map, prior_scale
        self.n_columns = map.streams[-1].n_classes
        self.register_buffer("log_shares", torch.zeros(self.n_columns))

    def codes(self, x: Tensor, lengths: Tensor) -> Tensor:
        """Frames [B,T,D] to codes [B,T,S], NONE on padding."""
        return self.codebook(x).masked_fill(~valid_frames(x, lengths)[..., None], -1)

    def positions(self, x: Tensor, lengths: Tensor) -> Tensor:
        """The paths [B,T,dimensions] that the codes alone give."""
        return self.map.paths(self.codes(x, lengths), lengths)

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        log_posteriors = self.map.streams[-1](self.positions(x, lengths))
        return log_posteriors - self.prior_scale * self.log_shares
