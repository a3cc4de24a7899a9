"""MALCOM on your own arrays. Methods take what `as_sequences` does."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from seqmodels.arrays.fitting import train
from seqmodels.arrays.input.observations import checked_labels
from seqmodels.arrays.input.sequences import Sequences, as_sequences
from seqmodels.arrays.storage import Saved
from seqmodels.base.distributed import accumulate
from seqmodels.base.errors import SeqmodelsError, check_choice, check_counts
from seqmodels.core.model import SequenceModel
from seqmodels.emissions.base import Emission, Statistics
from seqmodels.models.malcom.codebook import Codebook
from seqmodels.models.malcom.emission import VARIANCES, ContinuityMap, Stream, class_moments
from seqmodels.models.malcom.objective import Alternation
from seqmodels.objectives.base import Batch, Targets
from seqmodels.ops.graph import NONE

BATCH_FRAMES = 2048
MAX_CLASSES = 10_000  # in all streams together; the start solves an eigenproblem of this size


class MALCOM(Saved):
    """A map of `n_dimensions`, with paths smooth up to `cutoff` Hz at `frame_rate` frames a second.

    With `n_codes`, frames are continuous, and `n_streams` equal parts of each are quantised.
    Without, each feature is a stream of symbols from 0 up, with -1 where one is missing. `labels`
    are one more stream, which is seen in training and predicted afterwards.

    `fit` sets `codebook`, `map`, and `readout`: the labels' Gaussians on paths from codes alone.
    """

    def __init__(
        self,
        n_dimensions: int = 2,
        cutoff: float = 8.0,
        frame_rate: float = 100.0,
        n_codes: int | None = None,
        n_streams: int = 1,
        variances: str = "shared",
        tether: float = 0.05,
        seed: int = 0,
        codebook: Codebook | None = None,
        map: ContinuityMap | None = None,
        readout: Stream | None = None,
    ) -> None:
        super().__init__()
        check_counts(n_dimensions=n_dimensions, n_streams=n_streams)
        if n_codes is not None:
            check_counts(n_codes=n_codes)
        check_choice("variances", variances, VARIANCES)
        if not (0 <= cutoff <= frame_rate / 2 and frame_rate > 0 and tether > 0):
            raise SeqmodelsError(
                f"expected a cutoff from 0 to half the frame rate of {frame_rate}, and a tether "
                f"above 0, got {cutoff} and {tether}"
            )
        self.n_dimensions, self.cutoff, self.frame_rate = n_dimensions, cutoff, frame_rate
        self.n_codes, self.n_streams, self.variances = n_codes, n_streams, variances
        self.tether, self.seed = tether, seed
        self.codebook, self.map, self.readout = codebook, map, readout
        self._prepared: list[int] = []  # the sizes of the streams, if `prepare` has fixed them

    def prepare(self, x: Any, lengths: Any = None) -> Self:
        """Take the codebook or the alphabets from this data, and keep them in later fits."""
        self._prepared = self._learn_codes(self._training_data(x, lengths, afresh=True))
        return self

    def fit(
        self,
        x: Any,
        lengths: Any = None,
        *,
        labels: Any = None,
        max_iter: int = 10,
        learning_rate: float = 0.02,
    ) -> Self:
        """Start afresh, and alternate between paths and map for `max_iter` passes."""
        data = self._training_data(x, lengths, afresh=not self._prepared)
        sizes = self._prepared or self._learn_codes(data)
        symbols = self._codes(data, sizes)
        if labels is not None:
            known = checked_labels(data, labels, MAX_CLASSES)
            symbols, sizes = _joined(symbols, known), [*sizes, max(1, int(known.max()) + 1)]
        if sum(sizes) > MAX_CLASSES:
            raise SeqmodelsError(f"expected at most {MAX_CLASSES:,} symbols, got {sum(sizes):,}")
        streams = [Stream(size, self.n_dimensions, self.variances == "own") for size in sizes]
        map = ContinuityMap(streams, self.cutoff / self.frame_rate, self.tether).to(data.frames)
        batches = [(g.pad(g.frames, NONE), g.lengths) for *_, g in symbols.batches(BATCH_FRAMES)]
        total = Statistics()
        for batch in batches:
            accumulate(total, map.neighbours(*batch))
        map.start_from(total)
        model, objective = SequenceModel(_Symbols(map), nn.Module()), Alternation(learning_rate)
        self.report = train(
            model, objective, [_batch(*b) for b in batches], max_iter, seed=self.seed
        )
        self.map, self.readout = map, None
        if labels is not None:
            positions = self._per_frame(self._codes(data, sizes[:-1]), map.paths)
            self.readout = Stream.of_moments(class_moments(positions, known, sizes[-1]))
            self.readout.to(positions)
        return self

    def transform(self, x: Any, lengths: Any = None, *, labels: Any = None) -> Any:
        """Each sequence's likeliest smooth path through the map: [T,n_dimensions]."""
        symbols = self._symbols(x, lengths, labels)
        return symbols.per_frame(self._per_frame(symbols, self._fitted().paths))

    @torch.no_grad()
    def posteriors(self, x: Any, lengths: Any = None) -> Any:
        """Each label's probability at each frame [T,L], from the codes alone."""
        symbols = self._symbols(x, lengths)
        positions = self._per_frame(symbols, self._fitted().paths)
        return symbols.per_frame(self._readout()(positions).exp())

    def log_prob(self, x: Any, lengths: Any = None, *, labels: Any = None) -> Tensor:
        """log P(symbols | their best path). It grows with the cut-off; see `leave_one_out`."""
        map, symbols = self._fitted(), self._symbols(x, lengths, labels)
        found = self._per_frame(symbols, lambda s, n: map.log_probs(map.paths(s, n), s))
        return symbols.per_sequence(symbols.pad(found).sum(1))

    forward = log_prob

    @torch.no_grad()
    def leave_one_out(
        self, x: Any, lengths: Any = None, *, labels: Any = None, every: int = 1
    ) -> float:
        """The mean log probability of a frame's symbols on the path that was found without them.

        Each frame costs a search, so `every` takes only one frame in that many.
        """
        check_counts(every=every)
        map, scores = self._fitted(), []
        for symbols in self._symbols(x, lengths, labels).split():
            frames = torch.arange(min(every, len(symbols)) // 2, len(symbols), every)
            for hidden in frames.split(4 * BATCH_FRAMES // len(symbols) + 1):
                rows, copies = torch.arange(len(hidden)), symbols.repeat(len(hidden), 1, 1)
                copies[rows, hidden] = NONE
                paths = map.paths(copies, torch.full_like(rows, len(symbols)))
                scores.append(map.log_probs(paths[rows, hidden][None], symbols[hidden][None])[0])
        return float(torch.cat(scores).mean())

    def overlaps(self, x: Any, lengths: Any = None, *, labels: Any) -> Tensor:
        """`fisher_overlaps` of the labels [L,L], on the paths from the codes alone."""
        symbols = self._symbols(x, lengths)
        positions = self._per_frame(symbols, self._fitted().paths)
        return fisher_overlaps(positions, checked_labels(symbols, labels, MAX_CLASSES))

    def _fitted(self) -> ContinuityMap:
        if self.map is None:
            raise SeqmodelsError("this MALCOM has no map yet; call fit first")
        return self.map

    def _readout(self) -> Stream:
        if self.readout is None:
            raise SeqmodelsError("this MALCOM knows no labels; give some to fit")
        return self.readout

    def _learn_codes(self, data: Sequences) -> list[int]:
        """Fit the codebook, if there is to be one. Returns the number of symbols in each stream."""
        if self.n_codes is None:
            return [max(1, int(top) + 1) for top in data.frames.amax(0)]
        self.codebook = Codebook(data.frames.shape[1], self.n_streams, self.n_codes).to(data.frames)
        self.codebook.fit(data.frames, self.seed)
        return [self.n_codes] * self.n_streams

    def _codes(self, data: Sequences, sizes: list[int]) -> Sequences:
        """The data with symbols [N,S] for its frames."""
        width = self.codebook.n_features if self.codebook else len(sizes)
        frames = as_sequences(data, n_features=width).frames
        if self.codebook:
            return replace(data, frames=self.codebook(frames.to(self.codebook.centres)))
        wrong = (frames < NONE) | (frames >= frames.new_tensor(sizes)) | (frames != frames.round())
        for row, stream in wrong.nonzero()[:1].tolist():
            raise SeqmodelsError(
                f"expected symbols from -1 to {sizes[stream] - 1} in stream {stream}, got "
                f"{frames[row, stream]:g}; continuous frames need n_codes"
            )
        return replace(data, frames=frames.long())

    def _symbols(self, x: Any, lengths: Any, labels: Any = None) -> Sequences:
        streams = self._fitted().streams
        sizes = [stream.n_classes for stream in streams][: -1 if self.readout else None]
        data = as_sequences(x, lengths, device=streams[0].means.device, names=self.names.get("x"))
        codes = self._codes(data, sizes)
        if labels is None:
            return codes
        return _joined(codes, checked_labels(codes, labels, self._readout().n_classes))

    @torch.no_grad()
    def _per_frame(self, symbols: Sequences, answer: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        return symbols.gathered(BATCH_FRAMES, lambda g: answer(g.pad(g.frames, NONE), g.lengths))


class _Symbols(Emission):
    """A map whose frames are codes already, as `Alternation` trains it."""

    def __init__(self, map: ContinuityMap) -> None:
        super().__init__()
        self.map = map

    def codes(self, x: Tensor, lengths: Tensor) -> Tensor:
        return x


def _batch(symbols: Tensor, lengths: Tensor) -> Batch:
    """The last stream of the symbols [B,T,S] goes as the targets."""
    last = symbols[..., -1:]
    return Batch(symbols[..., :-1], lengths, targets=Targets(last, (last != NONE).float()))


def _joined(codes: Sequences, labels: Tensor) -> Sequences:
    return replace(codes, frames=torch.cat([codes.frames, labels[:, None]], 1))


def fisher_overlaps(positions: Tensor, labels: Tensor) -> Tensor:
    """The area [L,L] that two labels' Gaussians share along the direction that parts them best.

    From positions [N,D] and their labels [N]. A label with fewer than two frames gives NaN.
    """
    groups = [positions[labels == label].double() for label in range(max(1, int(labels.max()) + 1))]
    absent = torch.tensor([len(group) < 2 for group in groups], device=positions.device)
    groups = [group if len(group) > 1 else positions.double() for group in groups]
    means = torch.stack([group.mean(0) for group in groups])
    width = positions.shape[1]
    spreads = torch.stack([group.T.cov().reshape(width, width) for group in groups])
    spreads = spreads + 1e-9 * torch.eye(width).to(spreads)
    gaps = means - means[:, None]
    axes = torch.linalg.solve(spreads + spreads[:, None], gaps[..., None])[..., 0]
    axes = axes + (gaps == 0).all(2, keepdim=True)  # with equal means, any direction will do
    deviations = torch.einsum("ijd,ide,ije->ij", axes, spreads, axes).sqrt()
    # Integrate the smaller density over the narrower one's range, in its own standard units.
    narrow, wide = deviations.minimum(deviations.T), deviations.maximum(deviations.T)
    z = torch.linspace(-8, 8, 801).to(narrow)
    gap, ratio = ((axes * gaps).sum(2) / wide)[..., None], (narrow / wide)[..., None]
    smaller = torch.minimum((-(z**2) / 2).exp(), ratio * (-((z * ratio - gap) ** 2) / 2).exp())
    areas = torch.trapezoid(smaller, z) / (2 * np.pi) ** 0.5
    return areas.masked_fill(absent | absent[:, None], torch.nan)
