"""Benchmarks of EM and DTW on FSDD's features, and of forced alignment on random scores."""

from argparse import Namespace
from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from benchmarks import libraries, report
from benchmarks.report import agreement, milliseconds
from benchmarks.timing import best_time
from seqmodels.base.errors import SeqmodelsError
from seqmodels.core.model import SequenceModel
from seqmodels.data import corpora
from seqmodels.emissions.gaussian.mixture import GaussianMixture
from seqmodels.features.cache import FeatureCache
from seqmodels.features.context import add_deltas
from seqmodels.features.mfcc import MFCC
from seqmodels.graphs.ctc import ctc_graph
from seqmodels.graphs.transitions import Transitions
from seqmodels.objectives.base import Batch
from seqmodels.objectives.em import EM
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.dtw import Warping, all_pairs
from seqmodels.ops.graph import NONE, Graph
from seqmodels.ops.recursion import best_path

STATES = 8  # in each word's HMM
BATCH = 450  # clips
HEADER = ["seqmodels, ms", "Peer, ms", "Ratio"]


def _times(ours: float, theirs: float) -> list[str]:
    return [milliseconds(ours), milliseconds(theirs), f"{theirs / ours:.1f}"]


@cache
def _clips() -> list[tuple[str, Tensor]]:
    """Return the word and features `[T, 39]` of each training and validation clip of FSDD.

    The features are mean-normalised MFCCs with deltas. The shortest clips come first.
    """
    try:
        corpus = corpora.fsdd()
    except SeqmodelsError as error:
        raise report.Absent(str(error)) from error
    store, analysis, clips = FeatureCache(), MFCC(8000), []
    for utterance in corpus.split("train") + corpus.split("valid"):
        frames = torch.tensor(store.frames(utterance, analysis).values)
        features = add_deltas((frames - frames.mean(0))[None], torch.tensor([len(frames)]))[0]
        clips.append((utterance.words[0], features))
    return sorted(clips, key=lambda clip: len(clip[1]))


def _graph(arcs: list[tuple[int, int, int, int]], final: np.ndarray) -> Graph:
    """Build a graph that starts in state 0, from arcs (source, destination, column, transition).

    `final` has each state's final log weight.
    """
    source, destination, column, transition = np.array(arcs).T
    start = np.where(np.arange(len(final)) == 0, 0, -np.inf)
    weight, label = np.zeros(len(arcs)), np.full(len(arcs), NONE)
    return Graph(source, destination, column, weight, transition, label, start, final)


def _word_graph(first: int) -> Graph:
    """Build a left-to-right word HMM whose states use the score columns from `first` onward.

    A path may end in any state, as it may in hmmlearn.
    """
    arcs = [(0, 1, first, NONE), (STATES, STATES, first + STATES - 1, NONE)]
    for s, c in enumerate(range(first, first + STATES - 1), 1):
        arcs += [(s, s, c, 2 * c), (s, s + 1, c + 1, 2 * c + 1)]
    return _graph(arcs, np.zeros(STATES + 1))


def fsdd(_: Namespace) -> None:
    """Time one EM iteration of ten whole-word HMMs on FSDD against hmmlearn."""
    report.peer("hmmlearn")
    clips = _clips()
    words = sorted({word for word, _ in clips})
    matrix = (np.eye(STATES) + np.eye(STATES, k=1)) / 2
    matrix[-1, -1] = 1
    peers = []
    for word in words:
        examples = [x for label, x in clips if label == word]
        parts = [
            torch.cat(p).double()
            for p in zip(*(x.tensor_split(STATES) for x in examples), strict=True)
        ]
        tables = {"start": np.eye(STATES)[0], "transition_matrix": matrix}
        tables["means"] = np.stack([part.mean(0) for part in parts])
        tables["variances"] = np.stack([part.var(0) for part in parts])
        peers.append(
            libraries.Hmmlearn(torch.cat(examples).numpy(), tables, [len(x) for x in examples])
        )

    n_columns, frames = len(words) * STATES, torch.cat([x for _, x in clips])
    model = SequenceModel(
        GaussianMixture(n_columns, frames.shape[1], variance_floor=1e-6),
        Transitions(np.arange(2 * n_columns) // 2),
    )
    model.emission.start_flat(frames.mean(0), frames.var(0))
    start = (
        np.concatenate([peer.tables[name] for peer in peers]) for name in ("means", "variances")
    )
    model.emission.start_from(*start, torch.zeros(n_columns))
    graphs, batches = {word: _word_graph(STATES * w) for w, word in enumerate(words)}, []
    for first in range(0, len(clips), BATCH):
        label, features = zip(*clips[first : first + BATCH], strict=True)
        lengths = torch.tensor([len(x) for x in features])
        known = GraphBatch.of([graphs[word] for word in label])
        batches.append(Batch(pad_sequence(features, batch_first=True), lengths, known))

    def ours() -> np.ndarray:
        objective = EM()
        for batch in batches:
            objective.step(model, batch)
        objective.close_epoch(model)
        return model.emission.means[:, 0].numpy(force=True)

    def theirs() -> np.ndarray:
        return np.concatenate([peer.fit(1) for peer in peers])

    def reset() -> None:
        for peer in peers:
            peer.reset()

    reset()
    difference = (np.abs(ours() - theirs()) / frames.std(0).numpy()).max()
    row = [*_times(best_time(ours), best_time(theirs, reset)), agreement("fsdd", difference, 1e-3)]
    title = f"One EM iteration on FSDD against hmmlearn: {len(clips):,} clips, {n_columns} states"
    report.table(title, [*HEADER, "Means differ by"], [row])


def align(_: Namespace) -> None:
    """Time forced alignment against torchaudio's, on random scores.

    torchaudio supports only the CTC topology, so seqmodels uses CTC graphs. Building them is not
    timed.
    """
    forced_align = getattr(report.peer("torchaudio.functional"), "forced_align", None)
    if forced_align is None:
        raise report.Absent("this torchaudio has no forced_align")
    random, rows = np.random.default_rng(0), []
    for n_sequences, n_frames, n_tokens in (200, 300, 40), (2, 6000, 800):
        tokens = random.integers(1, 40, (n_sequences, n_tokens))
        scores = torch.from_numpy(random.standard_normal((n_sequences, n_frames, 40), np.float32))
        scores, lengths = scores.log_softmax(2), torch.full((n_sequences,), n_frames)
        graphs = GraphBatch.of([ctc_graph(row) for row in tokens])
        pairs = list(zip(scores.split(1), torch.from_numpy(tokens).split(1), strict=True))
        jobs = (
            lambda problem=(graphs, scores, lengths): best_path(*problem).columns,
            lambda pairs=pairs: torch.cat([forced_align(*pair)[0] for pair in pairs]),
        )
        differing = (jobs[0]() != jobs[1]()).float().mean().item()
        size = f"{n_sequences} x {n_frames:,} frames, {n_tokens} tokens"
        rows.append([size, *_times(*map(best_time, jobs)), agreement("align", differing, 0.01)])
    report.table("Forced alignment against torchaudio", ["", *HEADER, "Paths differ in"], rows)


def dtw(_: Namespace) -> None:
    """Time DTW between all pairs of a twelfth of FSDD's clips, against dtaidistance."""
    peer = report.peer("dtaidistance.dtw_ndim")
    clips = [x for _, x in _clips()[::12]]
    series = [x.double().numpy() for x in clips]
    jobs = (
        lambda: all_pairs(clips, warping=Warping("squared")).sqrt().numpy(),
        lambda: peer.distance_matrix_fast(series, parallel=True),
    )
    ours, theirs = (job() for job in jobs)
    difference = agreement("dtw", np.abs(ours - theirs).max() / theirs.max(), 1e-3)
    title = f"All-pairs DTW of {len(clips)} FSDD clips against dtaidistance"
    row = [*_times(*map(best_time, jobs)), difference]
    report.table(title, [*HEADER, "Distances differ by"], [row])
