"""Multiple-observable maximum-likelihood continuity mapping (MO-MALCOM).

    P(c | x)  =  N(x; c) P(c) / sum_k N(x; k) P(k)       (stream.py)
    L         =  prod_t prod_s P(c[t,s] | x[t])

where

    x[t]     is the hidden position at frame t, in a low-dimensional space: the continuity map,
    s        is a stream: the vector-quantised codes of a part of each frame, or the labels,
    c[t,s]   is the class (code or label) of frame t in stream s,
    P(c)     is the prior of class c, and
    N(x; c)  is the Gaussian density of class c over the map.

Training maximises L over the Gaussians, the priors, and the paths x that have no energy above a
cut-off frequency. Recognition finds the path from the codes alone, and scores each frame by the
labels' posteriors at its position.

Symbols are tensors [B, T, streams] of classes, with NONE where a class is not observed.

Source: Hogden and Valdez, "Bridging the gap between speech production and speech recognition".
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from seqmodels.base.devices import full_precision
from seqmodels.base.serialisation import Serialisable
from seqmodels.emissions.base import Emission, Statistics
from seqmodels.emissions.frames import fill_padding, valid_frames
from seqmodels.models.malcom.codebook import Codebook
from seqmodels.models.malcom.search import PathSearch, low_pass
from seqmodels.models.malcom.stream import Stream, gather_observed
from seqmodels.ops.graph import NONE


class ContinuityMap(nn.Module, Serialisable):
    """MALCOM's hidden space, in which a smooth path generates several streams of symbols.

    Args:
        streams: The priors and Gaussians of each stream's classes.
        cutoff: The highest frequency in a path, in cycles per frame.
        tether: The precision of a zero-mean Gaussian prior on positions, which keeps paths finite.
        n_steps: The number of conjugate-gradient steps in the search for a path.
    """

    def __init__(
        self, streams: Sequence[Stream], cutoff: float, tether: float = 0.05, n_steps: int = 8
    ) -> None:
        super().__init__()
        self.streams: Sequence[Stream] = nn.ModuleList(streams)  # type: ignore[assignment]
        self.cutoff, self.tether, self.n_steps = cutoff, tether, n_steps

    def log_probs(self, positions: Tensor, symbols: Tensor) -> Tensor:
        """Return log P(symbols | position) [B,T] for positions [B,T,D], summed over the streams.

        If `symbols` has fewer streams than the map, the map's last streams are left out.
        """
        pairs = zip(self.streams, symbols.unbind(2), strict=False)
        return torch.stack([gather_observed(stream(positions), c) for stream, c in pairs]).sum(0)

    def log_prior(self, positions: Tensor) -> Tensor:
        """Return the Gaussian log prior [B] of each hidden path [B,T,D], up to a constant."""
        return -self.tether / 2 * positions.square().sum((1, 2))

    def paths(self, symbols: Tensor, lengths: Tensor) -> Tensor:
        """Find the smooth hidden paths [B,T,D] that best explain the symbols [B, T, streams].

        The paths have no gradient, and are 0 on padding.
        """
        with full_precision(symbols.device):
            return self.search(fill_padding(symbols, lengths, NONE), lengths).best_paths()

    def search(self, symbols: Tensor, lengths: Tensor) -> PathSearch:
        """Set up the search for the smooth hidden paths that best explain symbols [B, T, streams].

        The symbols must be NONE (-1) on padding.
        """
        smooth = low_pass(lengths, symbols.shape[1], self.cutoff, self.streams[0].means)
        return PathSearch(self.streams, symbols, smooth, self.tether, self.n_steps)

    def cooccurrences(self, symbols: Tensor, lengths: Tensor) -> Statistics:
        """Return the statistics with which `start_from` initialises the map; they add over batches.

        With the classes of all streams numbered together, "counts" is each class's count, and
        "pairs"[i, j] sums the low-passed indicator of class j over the frames of class i. "frames"
        is the number of frames.
        """
        sizes, like = [stream.n_classes for stream in self.streams], self.streams[0].means
        observed = (symbols != NONE) & valid_frames(symbols, lengths)[..., None]
        classes = symbols.clamp(min=0) + symbols.new_tensor([0, *sizes[:-1]]).cumsum(0)
        one_hot = like.new_zeros(*symbols.shape[:2], sum(sizes))
        one_hot.scatter_(2, classes, observed.to(like))
        smoothed = low_pass(lengths, symbols.shape[1], self.cutoff, like)(one_hot)
        pairs = like.new_zeros(sum(sizes), sum(sizes))
        for indices, mask in zip(classes.unbind(2), observed.unbind(2), strict=True):
            pairs.index_add_(0, indices[mask], smoothed[mask])
        counts = one_hot.sum((0, 1)).double()
        return {"pairs": pairs.double(), "counts": counts, "frames": lengths.sum().to(counts)}

    @torch.no_grad()
    def start_from(self, sums: Statistics) -> None:
        """Initialise the class means and priors from the summed output of `cooccurrences`.

        The means are chosen so that their sequence loses the least variance when low-passed, which
        is an eigenproblem. A dimension that keeps the fraction r of its variance is scaled by
        sqrt(r / (1 - r)), which gives the paths a variance of 1 around each class. The counts are
        smoothed, or a rare class that occurs in one run would take a whole dimension.
        """
        counts, n_frames, n_streams = sums["counts"], sums["frames"], len(self.streams)
        scales = (counts + 0.1 * counts.mean()).rsqrt()
        centred = sums["pairs"] - counts[:, None] * counts / n_frames
        ratios, axes = torch.linalg.eigh(scales[:, None] * centred * scales / n_streams)
        n_dimensions = min(self.streams[0].n_dimensions, len(ratios))
        ratios, axes = ratios.flip(0)[:n_dimensions].clamp(0, 0.98), axes.flip(1)[:, :n_dimensions]
        axes = axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()
        means = axes * scales[:, None] * (n_streams * n_frames * ratios / (1 - ratios)).sqrt()
        sizes = [stream.n_classes for stream in self.streams]
        by_stream = zip(self.streams, means.split(sizes), counts.split(sizes), strict=True)
        for stream, mean, n in by_stream:
            stream.means[:, :n_dimensions] = mean
            stream.prior_logits.copy_(((n + 0.5) / (n + 0.5).sum()).log())


class PathPosteriors(Emission):
    """MALCOM's emission, which scores HMM states by their posteriors along a smooth hidden path.

    Frames are vector-quantised, and the path that best explains their codes is found.

    Gradients reach the map by implicit differentiation of the best path, and reach the frames by a
    straight-through estimate of the quantiser's gradient. An exported model has neither.

    Args:
        codebook: The vector quantiser.
        map: A map with a stream for each of the codebook's streams, and a last stream whose classes
            are the score columns.
        prior_scale: The factor on `log_shares`, which is subtracted from the log posteriors.

    Attributes:
        log_shares: The log of each state's share of the training frames `[U]`.
    """

    log_shares: Tensor

    def __init__(self, codebook: Codebook, map: ContinuityMap, prior_scale: float = 1.0) -> None:
        super().__init__()
        self.codebook, self.map, self.prior_scale = codebook, map, prior_scale
        self.n_columns = map.streams[-1].n_classes
        self.register_buffer("log_shares", torch.zeros(self.n_columns))

    def codes(self, x: Tensor, lengths: Tensor) -> Tensor:
        """Quantise frames [B,T,D] to codes [B, T, streams], with NONE on padding."""
        with full_precision(x.device):
            return fill_padding(self.codebook(x), lengths, NONE)

    def positions(self, x: Tensor, lengths: Tensor) -> Tensor:
        """Quantise frames [B,T,D], and return the codes' most likely smooth hidden paths."""
        return self.map.paths(self.codes(x, lengths), lengths)

    def log_posteriors(self, x: Tensor, lengths: Tensor) -> Tensor:
        """Return log P(state | position) [B,T,U] along the hidden paths of frames [B,T,D]."""
        search = self.map.search(self.codes(x, lengths), lengths)
        with full_precision(x.device):
            positions = search.best_paths()
            if torch.is_grad_enabled() and not torch.compiler.is_exporting():
                frames = fill_padding(x, lengths)
                positions = search.with_gradient(positions, self.codebook.indicators(frames))
        return self.map.streams[-1](positions)

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        return self.log_posteriors(x, lengths) - self.prior_scale * self.log_shares
