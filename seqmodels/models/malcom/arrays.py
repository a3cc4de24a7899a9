"""Maximum-likelihood continuity mapping (MALCOM), fitted directly to arrays or DataFrames.

It finds a smooth hidden path behind a sequence of symbols. The equations are in emission.py.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from seqmodels.arrays.fitting import train
from seqmodels.arrays.input.sequences import Sequences, as_sequences
from seqmodels.arrays.input.side_data import as_state_labels
from seqmodels.arrays.storage import Saved, needs_float64
from seqmodels.base.distributed import accumulate
from seqmodels.base.errors import SeqmodelsError, check_choice, check_counts
from seqmodels.core.model import SequenceModel
from seqmodels.emissions.base import Emission
from seqmodels.models.malcom.codebook import Codebook
from seqmodels.models.malcom.emission import ContinuityMap
from seqmodels.models.malcom.objective import AlternatingOptimisation
from seqmodels.models.malcom.stream import VARIANCES, Stream, class_moments
from seqmodels.objectives.base import Batch, Targets
from seqmodels.ops.graph import NONE

BATCH_FRAMES = 2048
MAX_CLASSES = 10_000  # in all streams together; initialisation solves an eigenproblem this large


class MALCOM(Saved):
    """A model that finds a smooth, low-dimensional hidden path behind a sequence of symbols.

    This is maximum-likelihood continuity mapping (Hogden and Valdez). Each symbol has a prior and a
    Gaussian over a hidden space, the continuity map, and Bayes' rule gives its probability at each
    position. A stream has one symbol in each frame. Labels given to `fit` are one more stream,
    which is observed in training and predicted afterwards.

    Args:
        n_dimensions: The dimension of the map. Default 2.
        cutoff: The highest frequency in a path, in Hz, at most half the frame rate. Default 8.
        frame_rate: The number of frames per second. Default 100.
        n_codes: The codebook size for each stream, if the frames are continuous. They are quantised
            by Euclidean distance, so scale the features first. With None, the default, each feature
            is a stream of integer symbols from 0 up, with -1 for a missing one. All streams
            together may have 10,000 symbols.
        n_streams: The number of equal parts of a continuous frame that are quantised separately.
            Default 1.
        variances: "shared" (the default) gives all Gaussians the same covariance, which makes the
            search for a path concave. "own" gives each its own diagonal covariance.
        tether: The precision of a zero-mean Gaussian prior on positions, which keeps paths finite.
            Default 0.05.
        seed: The seed of k-means and of training. Default 0.
        codebook: The vector quantiser. `fit` sets it, and `load` passes it.
        map: The continuity map. `fit` sets it, and `load` passes it.
        readout: The labels' Gaussians, estimated on paths found without the labels. `fit` sets it,
            and `load` passes it.

    Examples:
        >>> import numpy as np
        >>> from seqmodels import MALCOM
        >>> x = [np.sin(np.arange(100) / 8 + phase) for phase in range(4)]
        >>> model = MALCOM(n_dimensions=1, cutoff=5, n_codes=8).fit(x, max_iter=2)
        >>> model.transform(x[0]).shape
        torch.Size([100, 1])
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
        self._stream_sizes: list[int] = []  # set by `prepare`

    def prepare(self, x: Any, lengths: Any = None) -> Self:
        """Fix the vector quantiser, or for symbols the alphabet sizes, for later calls of `fit`.

        `SequenceClassifier` calls this with the data of all classes, so that they share symbols.
        """
        self._stream_sizes = self._fit_codebook(self._training_data(x, lengths, afresh=True))
        return self

    @needs_float64
    def fit(
        self,
        x: Any,
        lengths: Any = None,
        *,
        labels: Any = None,
        max_iter: int = 10,
        learning_rate: float = 0.02,
    ) -> Self:
        """Fit MALCOM's hidden space (the map) afresh, by alternating optimisation.

        Each step finds the most likely smooth paths, then updates the symbols' Gaussians and
        priors by Adam.

        Args:
            x: One sequence `[T]` or `[T, D]`, a list of sequences, or a batch `[B, T, D]`, as
                arrays, tensors or DataFrames.
            lengths: The sequences' lengths `[B]`, if `x` is padded or concatenated.
            labels: An integer label for each frame, in the same form as `x`, with -1 where it is
                unknown. By default the map is fitted to the symbols alone.
            max_iter: The number of passes over the data. Default 10.
            learning_rate: Adam's learning rate for the map. Default 0.02.

        Returns:
            The fitted model.
        """
        data = self._training_data(x, lengths, afresh=not self._stream_sizes)
        sizes = self._stream_sizes or self._fit_codebook(data)
        symbols = self._encode(data, sizes)
        if labels is not None:
            known = as_state_labels(data, labels, MAX_CLASSES)
            symbols, sizes = _with_labels(symbols, known), [*sizes, max(1, int(known.max()) + 1)]
        if sum(sizes) > MAX_CLASSES:
            raise SeqmodelsError(f"expected at most {MAX_CLASSES:,} symbols, got {sum(sizes):,}")
        streams = [Stream(size, self.n_dimensions, self.variances == "own") for size in sizes]
        map = ContinuityMap(streams, self.cutoff / self.frame_rate, self.tether).to(data.frames)
        batches = [(g.pad(g.frames, NONE), g.lengths) for *_, g in symbols.batches(BATCH_FRAMES)]
        map.start_from(reduce(accumulate, (map.cooccurrences(*batch) for batch in batches)))
        model = SequenceModel(_Symbols(map), nn.Module())
        objective = AlternatingOptimisation(learning_rate)
        labelled = [_as_batch(*batch) for batch in batches]
        self.report = train(model, objective, labelled, max_iter, seed=self.seed)
        self.map, self.readout = map, None
        if labels is not None:
            positions = _per_frame(self._encode(data, sizes[:-1]), map.paths)
            self.readout = Stream.from_moments(class_moments(positions, known, sizes[-1]))
            self.readout.to(positions)
        return self

    def transform(self, x: Any, lengths: Any = None, *, labels: Any = None) -> Any:
        """Find each sequence's most likely smooth path through MALCOM's hidden space.

        Args:
            x: One sequence `[T]` or `[T, D]`, a list of sequences, or a batch `[B, T, D]`, as
                arrays, tensors or DataFrames.
            lengths: The sequences' lengths `[B]`, if `x` is padded or concatenated.
            labels: An integer label for each frame, or -1, which the path must also explain. By
                default only the symbols of `x` are used.

        Returns:
            The positions `[T, n_dimensions]` for each sequence, in the form of `x`.
        """
        symbols = self._symbols(x, lengths, labels)
        return symbols.per_frame(_per_frame(symbols, self._fitted().paths))

    @torch.no_grad()
    def posteriors(self, x: Any, lengths: Any = None) -> Any:
        """Predict each frame's label from the smooth hidden path that best explains the symbols.

        The model must have been fitted with labels.

        Args:
            x: One sequence `[T]` or `[T, D]`, a list of sequences, or a batch `[B, T, D]`, as
                arrays, tensors or DataFrames.
            lengths: The sequences' lengths `[B]`, if `x` is padded or concatenated.

        Returns:
            The probabilities `[T, L]` of the L labels for each sequence, in the form of `x`.
        """
        symbols = self._symbols(x, lengths)
        positions = _per_frame(symbols, self._fitted().paths)
        return symbols.per_frame(self._checked_readout()(positions).exp())

    def log_prob(self, x: Any, lengths: Any = None, *, labels: Any = None) -> Tensor:
        """Compute the log probability of each sequence's symbols, given their most likely path.

        The path is fitted to the same symbols, so this favours too high a cut-off. Use
        `leave_one_out` to compare settings.

        Args:
            x: One sequence `[T]` or `[T, D]`, a list of sequences, or a batch `[B, T, D]`, as
                arrays, tensors or DataFrames.
            lengths: The sequences' lengths `[B]`, if `x` is padded or concatenated.
            labels: An integer label for each frame, or -1, to score along with the symbols. By
                default no labels are scored.

        Returns:
            A scalar for one sequence, and otherwise `[B]`.
        """
        map, symbols = self._fitted(), self._symbols(x, lengths, labels)
        scores = _per_frame(symbols, lambda s, n: map.log_probs(map.paths(s, n), s))
        return symbols.per_sequence(symbols.pad(scores).sum(1))

    forward = log_prob

    @torch.no_grad()
    def leave_one_out(
        self, x: Any, lengths: Any = None, *, labels: Any = None, every: int = 1
    ) -> float:
        """Return the mean log probability of held-out symbols on a hidden path fitted to the rest.

        Compare it on held-out data to choose `n_dimensions` and `cutoff`.

        Args:
            x: One sequence `[T]` or `[T, D]`, a list of sequences, or a batch `[B, T, D]`, as
                arrays, tensors or DataFrames.
            lengths: The sequences' lengths `[B]`, if `x` is padded or concatenated.
            labels: An integer label for each frame, or -1, to leave out and score along with the
                symbols. By default no labels are used.
            every: Score only one frame in this many, since each needs a search. Default 1.

        Returns:
            The mean over the scored frames, in nats.
        """
        check_counts(every=every)
        map, scores = self._fitted(), []
        for symbols in self._symbols(x, lengths, labels).split():
            frames = torch.arange(min(every, len(symbols)) // 2, len(symbols), every)
            for held_out in frames.split(4 * BATCH_FRAMES // len(symbols) + 1):
                rows, copies = torch.arange(len(held_out)), symbols.repeat(len(held_out), 1, 1)
                copies[rows, held_out] = NONE
                paths = map.paths(copies, torch.full_like(rows, len(symbols)))
                positions = paths[rows, held_out][None]
                scores.append(map.log_probs(positions, symbols[held_out][None])[0])
        return float(torch.cat(scores).mean())

    def overlaps(self, x: Any, lengths: Any = None, *, labels: Any) -> Tensor:
        """Measure how much the frames of each pair of labels overlap in MALCOM's hidden space.

        Paths are found from the symbols alone. For each pair of labels, the positions are projected
        onto Fisher's discriminant, and a Gaussian is fitted to each label.

        Args:
            x: One sequence `[T]` or `[T, D]`, a list of sequences, or a batch `[B, T, D]`, as
                arrays, tensors or DataFrames.
            lengths: The sequences' lengths `[B]`, if `x` is padded or concatenated.
            labels: An integer label for each frame, in the same form as `x`, or -1.

        Returns:
            The areas `[L, L]` that the two Gaussians share, from 0 to 1. They are NaN for a label
            with fewer than two frames.
        """
        symbols = self._symbols(x, lengths)
        positions = _per_frame(symbols, self._fitted().paths)
        return fisher_overlaps(positions, as_state_labels(symbols, labels, MAX_CLASSES))

    def _fitted(self) -> ContinuityMap:
        """Return the continuity map, or raise an error if the model has not been fitted."""
        if self.map is None:
            raise SeqmodelsError("this MALCOM has no map yet; call fit first")
        return self.map

    def _checked_readout(self) -> Stream:
        if self.readout is None:
            raise SeqmodelsError("this MALCOM was fitted without labels; pass labels to fit")
        return self.readout

    def _fit_codebook(self, data: Sequences) -> list[int]:
        """Fit the codebook if frames are continuous, and return each stream's number of symbols."""
        if self.n_codes is None:
            return [max(1, int(top) + 1) for top in data.frames.amax(0)]
        self.codebook = Codebook(data.frames.shape[1], self.n_streams, self.n_codes).to(data.frames)
        self.codebook.fit(data.frames, self.seed)
        return [self.n_codes] * self.n_streams

    def _encode(self, data: Sequences, sizes: list[int]) -> Sequences:
        """Replace the frames by symbols [N, streams]: quantise them, or validate given symbols."""
        width = self.codebook.n_features if self.codebook else len(sizes)
        frames = as_sequences(data, n_features=width).frames
        if self.codebook:
            return replace(data, frames=self.codebook(frames.to(self.codebook.centres)))
        wrong = (frames < NONE) | (frames >= frames.new_tensor(sizes)) | (frames != frames.round())
        for row, stream in wrong.nonzero()[:1].tolist():
            raise SeqmodelsError(
                f"expected symbols from -1 to {sizes[stream] - 1} in stream {stream}, got "
                f"{frames[row, stream]:g} in {data.locate(row)}; continuous frames need n_codes"
            )
        return replace(data, frames=frames.long())

    def _symbols(self, x: Any, lengths: Any, labels: Any = None) -> Sequences:
        """Convert user input to symbols [T, streams] per sequence, with any labels last."""
        streams = self._fitted().streams
        sizes = [stream.n_classes for stream in streams][: -1 if self.readout else None]
        device, names = streams[0].means.device, self.names.get("x")
        data = as_sequences(x, lengths, device=device, names=names, order=self._row_order)
        codes = self._encode(data, sizes)
        if labels is None:
            return codes
        n_labels = self._checked_readout().n_classes
        return _with_labels(codes, as_state_labels(codes, labels, n_labels))


class _Symbols(Emission):
    """A stand-in emission whose input is already quantised, for MALCOM's training objective."""

    def __init__(self, map: ContinuityMap) -> None:
        super().__init__()
        self.map = map

    def codes(self, x: Tensor, lengths: Tensor) -> Tensor:
        return x


@torch.no_grad()
def _per_frame(symbols: Sequences, compute: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """Call `compute(padded symbols, lengths)` in batches, and return one row per frame [N,...]."""
    return symbols.map_batches(BATCH_FRAMES, lambda g: compute(g.pad(g.frames, NONE), g.lengths))


def _as_batch(symbols: Tensor, lengths: Tensor) -> Batch:
    """Make a batch from parallel symbol streams [B, T, streams]; the last is the target."""
    last = symbols[..., -1:]
    return Batch(symbols[..., :-1], lengths, targets=Targets(last, (last != NONE).float()))


def _with_labels(codes: Sequences, labels: Tensor) -> Sequences:
    """Append per-frame labels [N] to the frames' symbols [N, streams], as one more column."""
    return replace(codes, frames=torch.cat([codes.frames, labels[:, None]], 1))


def fisher_overlaps(positions: Tensor, labels: Tensor) -> Tensor:
    """Return the area [L,L] that each two labels' Gaussians share along Fisher's discriminant.

    The Gaussians are fitted to `positions` [N,D], grouped by `labels` [N]. The smaller of two
    densities is integrated numerically over 8 standard deviations on each side of the narrower one.
    A label with fewer than two frames gives NaN.
    """
    groups = [positions[labels == label].double() for label in range(max(1, int(labels.max()) + 1))]
    absent = torch.tensor([len(group) < 2 for group in groups], device=positions.device)
    groups = [group if len(group) > 1 else positions.double() for group in groups]
    means = torch.stack([group.mean(0) for group in groups])
    jitter = 1e-9 * torch.eye(positions.shape[1]).to(means)
    covariances = torch.stack([group.T.cov() + jitter for group in groups])
    differences = means - means[:, None]
    axes = torch.linalg.solve(covariances + covariances[:, None], differences[..., None])[..., 0]
    axes = axes + (differences == 0).all(2, keepdim=True)  # with equal means, any direction will do
    deviations = torch.einsum("ijd,ide,ije->ij", axes, covariances, axes).sqrt()
    narrow, wide = deviations.minimum(deviations.T), deviations.maximum(deviations.T)
    z = torch.linspace(-8, 8, 801).to(narrow)
    gap, ratio = ((axes * differences).sum(2) / wide)[..., None], (narrow / wide)[..., None]
    smaller = torch.minimum((-(z**2) / 2).exp(), ratio * (-((z * ratio - gap) ** 2) / 2).exp())
    areas = torch.trapezoid(smaller, z) / (2 * np.pi) ** 0.5
    return areas.masked_fill(absent | absent[:, None], torch.nan)
