"""Maximum-likelihood continuity mapping, with several observables (MO-MALCOM).

    P(c | x) = N(x; c) P(c) / sum_k N(x; k) P(k)    for a code or a label c at the position x
    training maximises  prod_t prod_streams P(c[t] | x[t])  over the Gaussians, the priors, and
    paths x that have no energy above a cut-off; recognition finds x from the codes alone

Symbols come as [B,T,S]: a class for each frame in each stream, or NONE where it is not seen.
Source: Hogden and Valdez, "Bridging the gap between speech production and speech recognition".
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from seqmodels.base.devices import full_precision
from seqmodels.base.serialisation import Serialisable
from seqmodels.emissions.base import Emission, Statistics
from seqmodels.emissions.frames import fill_padding, valid_frames
from seqmodels.features.moments import mean_and_variance, moment_rows
from seqmodels.models.malcom.codebook import Codebook
from seqmodels.models.malcom.search import PathSearch, low_pass
from seqmodels.ops.graph import NONE

VARIANCES = ("shared", "own")


class Stream(nn.Module, Serialisable):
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
        with full_precision(positions.device):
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
        means, variances = mean_and_variance(moments)
        stream = cls(len(means), means.shape[1], own_variances=True).to(moments)
        stream.means.data = means.clone()
        stream.log_variances.data = variances.clamp(min=1e-4).log()
        stream.prior_logits.data = (moments[:, 0] / moments[:, 0].sum()).log()
        return stream


class ContinuityMap(nn.Module, Serialisable):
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
        return -self.tether / 2 * positions.square().sum((1, 2))

    def paths(self, symbols: Tensor, lengths: Tensor) -> Tensor:
        """The likeliest smooth paths [B,T,D], 0 on padding. They have no gradient."""
        symbols = fill_padding(symbols, lengths, NONE)
        with full_precision(symbols.device):
            return PathSearch(self, symbols, lengths).best_paths()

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


class PathPosteriors(Emission):
    """The map has a stream for each of the codebook's, then one whose classes are the columns.

    Posteriors are divided by the states' shares of the frames, to the power `prior_scale`.
    Gradients follow the best path as the map or the codes change, and go straight through the
    choice of each code to the frames.
    """

    log_shares: Tensor

    def __init__(self, codebook: Codebook, map: ContinuityMap, prior_scale: float = 1.0) -> None:
        super().__init__()
        self.codebook, self.map, self.prior_scale = codebook, map, prior_scale
        self.n_columns = map.streams[-1].n_classes
        self.register_buffer("log_shares", torch.zeros(self.n_columns))

    def codes(self, x: Tensor, lengths: Tensor) -> Tensor:
        """Frames [B,T,D] to codes [B,T,S], NONE on padding."""
        with full_precision(x.device):
            return fill_padding(self.codebook(x), lengths, NONE)

    def positions(self, x: Tensor, lengths: Tensor) -> Tensor:
        """The paths [B,T,dimensions] that the codes alone give."""
        return self.map.paths(self.codes(x, lengths), lengths)

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        search = PathSearch(self.map, self.codes(x, lengths), lengths)
        with full_precision(x.device):
            positions = search.best_paths()
            if torch.is_grad_enabled():
                frames = fill_padding(x, lengths)
                positions = search.with_gradient(positions, self.codebook.indicators(frames))
        return self.map.streams[-1](positions) - self.prior_scale * self.log_shares


def class_moments(positions: Tensor, classes: Tensor, n_classes: int) -> Tensor:
    """Positions [...,D] and their classes [...] to each class's sums of [1, x, x * x]."""
    rows = moment_rows(positions[classes != NONE])
    return rows.new_zeros(n_classes, rows.shape[1]).index_add_(0, classes[classes != NONE], rows)


def _picked(log_probs: Tensor, symbols: Tensor) -> Tensor:
    return log_probs.gather(2, symbols.clamp(min=0)[..., None])[..., 0] * (symbols != NONE)
