"""Grapheme-to-phoneme conversion by a joint-sequence model (Bisani and Ney, 2008).

Each letter is paired with a "sound" of zero, one or two phones. EM aligns the letters and phones of
a lexicon's entries, an n-gram is estimated over the resulting pairs, and beam search finds the most
likely pairs for a new word. Words are processed backward, because suffixes determine the stress.
"""

import hashlib
import unicodedata
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from seqmodels.base.disk_cache import load_or_build
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.files import cache_folder
from seqmodels.base.progress import task
from seqmodels.base.serialisation import build, describe
from seqmodels.decoding.search.beam import Problem, beam_search
from seqmodels.graphs.builder import Arcs, assemble_graph
from seqmodels.graphs.lexicon import Lexicon
from seqmodels.graphs.lexicon_expansion import unstressed
from seqmodels.graphs.ngram import NGram
from seqmodels.ops.graph import Graph
from seqmodels.ops.recursion import best_path, posteriors

VERSION = 1  # of cached models; increase it whenever the training algorithm changes
ORDER, ROUNDS = 7, 6
EM_WORDS = 8000  # about this many entries are used for EM, which is enough to align letters
MIN_CACHED_SIZE = 200_000  # characters; a smaller lexicon is quick to train on again
INITIAL_WEIGHTS = (0.1, 1.0, 0.001)  # for a letter with zero, one and two phones, before EM
BEAM, MAX_ACTIVE, CANDIDATES = 12.0, 200, 8
MAX_GAP = 1.5  # nats; guesses further below the best one are dropped
STRESS_PENALTY = 4.0  # nats, for a guess that does not have exactly one primary stress

Phones = tuple[str, ...]


class LetterToSound:
    """A joint-sequence model that guesses pronunciations from spellings.

    Args:
        pairs: Each graphone, as a letter and its phones in reverse order.
        ngram: An n-gram over reversed words, whose word `n` stands for `pairs[n]`.
    """

    def __init__(self, pairs: list[tuple[str, Phones]], ngram: NGram) -> None:
        self.pairs, self.ngram = pairs, ngram
        self._letters = {letter: n for n, letter in enumerate(sorted({p[0] for p in pairs}))}
        columns, zeros = [self._letters[letter] for letter, _ in pairs], np.zeros(len(pairs))
        loop = assemble_graph([Arcs(zeros, 0, columns)], np.zeros(1), np.zeros(1), 1)
        self._problem = Problem(loop, np.arange(len(pairs), dtype=np.int32), np.zeros(0), ngram)

    @classmethod
    def learn(cls, lexicon: Lexicon) -> "LetterToSound":
        """Train a model on a lexicon's entries that have at most two phones per letter.

        Raises:
            SeqmodelsError: If there is no such entry.
        """
        entries = [
            (letters[::-1], phones[::-1])
            for word, variants in lexicon.items()
            for letters in [unicodedata.normalize("NFD", word)]
            for phones in variants
            if 0 < len(phones) <= 2 * len(letters)
        ]
        if not entries:
            raise SeqmodelsError("no word of the lexicon has enough letters for its phones")
        pairs, sentences = _align_entries(entries)
        names = [f"{number:06d}" for number in range(len(pairs))]  # padded to sort numerically
        return cls(pairs, NGram.estimate(([names[n] for n in ids] for ids in sentences), ORDER))

    def guesses(self, word: str) -> tuple[Phones, ...]:
        """Return a word's most likely pronunciation and any close alternatives, best first.

        Accents and punctuation that were not seen in training are ignored. An unseen letter or
        digit gives an empty result.
        """
        written = unicodedata.normalize("NFD", word)
        if any(c not in self._letters and c.isalnum() for c in written):
            return ()
        if not (columns := [self._letters[c] for c in reversed(written) if c in self._letters]):
            return ()
        scores = np.full((len(columns), len(self._letters)), -np.inf, np.float32)
        scores[np.arange(len(columns)), columns] = 0
        found: dict[Phones, float] = {}
        for arcs, score, _ in beam_search(self._problem, [scores], BEAM, MAX_ACTIVE, CANDIDATES):
            if phones := tuple(phone for arc in arcs for phone in self.pairs[arc][1])[::-1]:
                score -= STRESS_PENALTY * _is_oddly_stressed(phones)
                found[phones] = np.logaddexp(found.get(phones, -np.inf), score)
        ranked = sorted(found, key=found.__getitem__, reverse=True)
        return tuple(phones for phones in ranked if found[phones] >= found[ranked[0]] - MAX_GAP)


def letter_to_sound(text: str, lexicon: Callable[[], Lexicon]) -> LetterToSound:
    """Train a grapheme-to-phoneme model on `lexicon()`, or load it from the cache folder.

    `text` is the lexicon as a string, whose hash is the cache key. Small lexicons are not cached.
    """
    if len(text) < MIN_CACHED_SIZE:
        return LetterToSound.learn(lexicon())
    digest = hashlib.sha256(text.encode()).hexdigest()[:32]
    entry = cache_folder() / "letter_to_sound" / f"{digest}-{VERSION}.pt"

    def make() -> LetterToSound:
        with task("learning the sounds of letters"):
            return LetterToSound.learn(lexicon())

    return load_or_build(
        entry,
        "sounds_format",
        VERSION,
        make,
        pack=lambda model: {"pairs": model.pairs, "ngram": describe(model.ngram)},
        unpack=lambda content: LetterToSound(content["pairs"], build(content["ngram"])),
    )


def _is_oddly_stressed(phones: Phones) -> bool:
    """Return whether the phones have stress marks but not exactly one primary stress.

    An n-gram cannot enforce that constraint itself.
    """
    marks = [phone[-1] for phone in phones if unstressed(phone) != phone]
    return bool(marks) and marks.count("1") != 1


class _Group(NamedTuple):
    """N lexicon entries with the same numbers of letters (L) and phones, to be aligned as a batch.

    Letters act as frames, and each arc of the shared graph consumes zero, one or two phones.
    """

    letters: np.ndarray  # [N,L]
    sounds: np.ndarray  # [N,A], the id of the phone sequence that each arc consumes in each entry
    graph: Graph

    def cells(self, n_sounds: int, step: int = 1) -> np.ndarray:
        """Return the index of the (letter, phones) pair that each arc emits at each letter.

        The result `[n, L, A]` covers every `step`th lexicon entry, and indexes a flattened matrix
        of probabilities with a row for each letter and `n_sounds` phone sequences in a row.
        """
        return self.letters[::step, :, None] * n_sounds + self.sounds[::step, None]


def _align_entries(
    entries: list[tuple[str, Phones]],
) -> tuple[list[tuple[str, Phones]], list[list[int]]]:
    """Align the letters and phones of lexicon entries by EM.

    Returns the distinct (letter, phones) pairs, and each entry as a list of indices into those
    pairs.
    """
    letters, sounds, groups = _group_by_shape(entries)
    table = np.tile([INITIAL_WEIGHTS[len(sound)] for sound in sounds], len(letters))

    def problem(group: _Group, cells: np.ndarray) -> tuple:
        scores, lengths = np.log(table[cells]), torch.full((len(cells),), cells.shape[1])
        return group.graph, torch.from_numpy(scores.astype(np.float32)), lengths

    for _ in range(ROUNDS):
        indices, weights = [], []
        for group in groups:
            cells = group.cells(len(sounds), 1 + len(entries) // EM_WORDS)
            # Many short sequences suit the tensor back end, which needs no compilation.
            found = posteriors(*problem(group, cells), backend="tensor")
            indices.append(cells.ravel())
            weights.append(found.columns.numpy().ravel())
        counts = np.bincount(np.concatenate(indices), np.concatenate(weights), len(table)) + 1e-4
        table = counts / counts.sum()

    chosen = []
    for group in groups:
        cells = group.cells(len(sounds))
        arcs = best_path(*problem(group, cells), backend="tensor").columns.long().numpy()
        chosen.append(np.take_along_axis(cells, arcs[..., None], 2)[..., 0])
    used = np.unique(np.concatenate([cells.ravel() for cells in chosen]))
    pairs = [(letters[cell // len(sounds)], sounds[cell % len(sounds)]) for cell in used.tolist()]
    return pairs, [row for cells in chosen for row in np.searchsorted(used, cells).tolist()]


def _group_by_shape(
    entries: list[tuple[str, Phones]],
) -> tuple[list[str], list[Phones], list[_Group]]:
    """Batch lexicon entries by their numbers of letters and phones, for letter-to-phone alignment.

    Returns the distinct letters, the distinct sequences of zero to two phones, and the batches.
    """
    letters = {c: n for n, c in enumerate(sorted({c for word, _ in entries for c in word}))}
    names = sorted({phone for _, phones in entries for phone in phones})
    numbers, base = {phone: n for n, phone in enumerate(names, 1)}, len(names) + 1
    by_shape = defaultdict(list)
    for word, phones in entries:
        row = [*map(letters.__getitem__, word), *map(numbers.__getitem__, phones)]
        by_shape[len(word), len(phones)].append(row)
    groups = []
    for (n_letters, n_phones), rows in by_shape.items():
        written, spoken = np.split(np.array(rows), [n_letters], 1)
        none, two = np.zeros((len(rows), n_phones + 1), int), spoken[:, :-1] + base * spoken[:, 1:]
        arc_sounds = np.concatenate([none, spoken, two], 1)
        groups.append(_Group(written, arc_sounds, _alignment_graph(n_phones)))
    codes = np.unique(np.concatenate([np.unique(group.sounds) for group in groups]))
    sounds = [tuple(names[n - 1] for n in divmod(code, base)[::-1] if n) for code in codes.tolist()]
    renumbered = [g._replace(sounds=np.searchsorted(codes, g.sounds)) for g in groups]
    return list(letters), sounds, renumbered


def _alignment_graph(n_phones: int) -> Graph:
    """Return a graph for aligning a word's letters, one per frame, to its `n_phones` phones.

    A state is a position in the phones, and an arc consumes zero, one or two of them. Arc `a` is
    scored by column `a` of the score matrix. Arcs are ordered by step size, then by position.
    """
    steps = [(at, at + size) for size in range(3) for at in range(n_phones + 1 - size)]
    start = np.append(0.0, np.full(n_phones, -np.inf))
    source, destination = np.array(steps).T
    arcs = Arcs(source, destination, np.arange(len(steps)))
    return assemble_graph([arcs], start, start[::-1], n_phones + 1)
