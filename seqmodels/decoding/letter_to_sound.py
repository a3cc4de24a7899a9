"""Pronunciations for new words, learned from any lexicon.

Each letter says no phone, one or two. EM finds which, an n-gram is estimated over those pairs of a
letter and its sound, and the beam search gives a new word's likeliest pairs. This is a joint-
sequence model, as in Bisani and Ney (2008). Words are read from their ends, where suffixes settle
the stress.
"""

import hashlib
import unicodedata
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from seqmodels.base.disk_cache import read_or_make
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.files import cache_folder
from seqmodels.base.progress import task
from seqmodels.base.serialisation import build, describe
from seqmodels.decoding.search.beam import Problem, beam_search
from seqmodels.graphs.builder import Arcs, graph_of
from seqmodels.graphs.lexicon import Lexicon
from seqmodels.graphs.lexicon_expansion import unstressed
from seqmodels.graphs.ngram import NGram
from seqmodels.ops.graph import Graph
from seqmodels.ops.recursion import best_path, posteriors

VERSION = 1  # raise it when the same lexicon starts to give another model
ORDER, ROUNDS = 7, 6
EM_WORDS = 8000  # enough to learn what each letter can say
WORTH_KEEPING = 200_000  # characters; a smaller lexicon is learned again in no time
FIRST_GUESS = (0.1, 1.0, 0.001)  # the weights of saying no phone, one and two
BEAM, MAX_ACTIVE, CANDIDATES = 12.0, 200, 8
RIVAL = 1.5  # nats below the best guess, within which others are kept
ODD_STRESS = 4.0  # nats against a guess that has not exactly one main stress

Phones = tuple[str, ...]


class LetterToSound:
    """The n-gram's word `n` stands for `pairs[n]`: a letter, and its phones from the last."""

    def __init__(self, pairs: list[tuple[str, Phones]], ngram: NGram) -> None:
        self.pairs, self.ngram = pairs, ngram
        self._letters = {letter: n for n, letter in enumerate(sorted({p[0] for p in pairs}))}
        columns, zeros = [self._letters[letter] for letter, _ in pairs], np.zeros(len(pairs))
        loop = graph_of([Arcs(zeros, 0, columns)], np.zeros(1), np.zeros(1), 1)
        self._problem = Problem(loop, np.arange(len(pairs), dtype=np.int32), np.zeros(0), ngram)

    @classmethod
    def learn(cls, lexicon: Lexicon) -> "LetterToSound":
        """Raises `SeqmodelsError` if no word has at least a letter for every two phones."""
        entries = [
            (letters[::-1], phones[::-1])
            for word, variants in lexicon.items()
            for letters in [unicodedata.normalize("NFD", word)]
            for phones in variants
            if 0 < len(phones) <= 2 * len(letters)
        ]
        if not entries:
            raise SeqmodelsError("the lexicon has no word whose letters could say its phones")
        pairs, sentences = _paired(entries)
        names = [f"{number:06d}" for number in range(len(pairs))]  # which sort as they stand
        return cls(pairs, NGram.estimate(([names[n] for n in own] for own in sentences), ORDER))

    def guesses(self, word: str) -> tuple[Phones, ...]:
        """The likeliest pronunciation and its close rivals; none for a word in another script.

        Accents and punctuation that the lexicon never shows are passed over.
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
                score -= ODD_STRESS * _is_oddly_stressed(phones)
                found[phones] = np.logaddexp(found.get(phones, -np.inf), score)
        ranked = sorted(found, key=found.__getitem__, reverse=True)
        return tuple(phones for phones in ranked if found[phones] >= found[ranked[0]] - RIVAL)


def letter_to_sound(text: str, lexicon: Callable[[], Lexicon]) -> LetterToSound:
    """What `learn` gives, kept in the cache folder under a hash of the lexicon's `text`."""
    if len(text) < WORTH_KEEPING:
        return LetterToSound.learn(lexicon())
    digest = hashlib.sha256(text.encode()).hexdigest()[:32]
    entry = cache_folder() / "letter_to_sound" / f"{digest}-{VERSION}.pt"

    def make() -> LetterToSound:
        with task("learning the sounds of letters"):
            return LetterToSound.learn(lexicon())

    return read_or_make(
        entry,
        "sounds_format",
        VERSION,
        make,
        pack=lambda model: {"pairs": model.pairs, "ngram": describe(model.ngram)},
        unpack=lambda content: LetterToSound(content["pairs"], build(content["ngram"])),
    )


def _is_oddly_stressed(phones: Phones) -> bool:
    """A word has one main stress, and an n-gram cannot count them."""
    marks = [phone[-1] for phone in phones if unstressed(phone) != phone]
    return bool(marks) and marks.count("1") != 1


class _Group(NamedTuple):
    """N words of L letters and P phones. Letters are the frames, and arcs say the sounds."""

    letters: np.ndarray  # [N,L]
    sounds: np.ndarray  # [N,A], what each arc of the graph says in each word
    graph: Graph

    def cells(self, n_sounds: int, step: int = 1) -> np.ndarray:
        """For every `step`th word, the places [n,L,A] in a table of letters by sounds."""
        return self.letters[::step, :, None] * n_sounds + self.sounds[::step, None]


def _paired(entries: list[tuple[str, Phones]]) -> tuple[list[tuple[str, Phones]], list[list[int]]]:
    """The distinct pairs of a letter and a sound, and each entry as a sequence of them."""
    letters, sounds, groups = _grouped(entries)
    table = np.tile([FIRST_GUESS[len(sound)] for sound in sounds], len(letters))

    def problem(group: _Group, cells: np.ndarray) -> tuple:
        scores, lengths = np.log(table[cells]), torch.full((len(cells),), cells.shape[1])
        return group.graph, torch.from_numpy(scores.astype(np.float32)), lengths

    for _ in range(ROUNDS):
        places, shares = [], []
        for group in groups:
            cells = group.cells(len(sounds), 1 + len(entries) // EM_WORDS)
            # Words are short and many, which suits the back end that has nothing to compile.
            found = posteriors(*problem(group, cells), backend="tensor")
            places.append(cells.ravel())
            shares.append(found.columns.numpy().ravel())
        counts = np.bincount(np.concatenate(places), np.concatenate(shares), len(table)) + 1e-4
        table = counts / counts.sum()

    chosen = []
    for group in groups:
        cells = group.cells(len(sounds))
        arcs = best_path(*problem(group, cells), backend="tensor").columns.long().numpy()
        chosen.append(np.take_along_axis(cells, arcs[..., None], 2)[..., 0])
    used = np.unique(np.concatenate([cells.ravel() for cells in chosen]))
    pairs = [(letters[cell // len(sounds)], sounds[cell % len(sounds)]) for cell in used.tolist()]
    return pairs, [row for cells in chosen for row in np.searchsorted(used, cells).tolist()]


def _grouped(entries: list[tuple[str, Phones]]) -> tuple[list[str], list[Phones], list[_Group]]:
    """The letters, the sounds, and the entries in groups of one shape."""
    letters = {c: n for n, c in enumerate(sorted({c for word, _ in entries for c in word}))}
    names = sorted({phone for _, phones in entries for phone in phones})
    numbers, base = {phone: n for n, phone in enumerate(names, 1)}, len(names) + 1
    by_shape = defaultdict(list)
    for word, phones in entries:
        row = [*map(letters.__getitem__, word), *map(numbers.__getitem__, phones)]
        by_shape[len(word), len(phones)].append(row)
    groups = []
    for (n_letters, n_phones), rows in by_shape.items():
        written, said = np.split(np.array(rows), [n_letters], 1)
        none, two = np.zeros((len(rows), n_phones + 1), int), said[:, :-1] + base * said[:, 1:]
        groups.append(_Group(written, np.concatenate([none, said, two], 1), _steps(n_phones)))
    codes = np.unique(np.concatenate([np.unique(group.sounds) for group in groups]))
    sounds = [tuple(names[n - 1] for n in divmod(code, base)[::-1] if n) for code in codes.tolist()]
    renumbered = [g._replace(sounds=np.searchsorted(codes, g.sounds)) for g in groups]
    return list(letters), sounds, renumbered


def _steps(n_phones: int) -> Graph:
    """From before the first phone to after the last, by steps of 0, then of 1, then of 2."""
    steps = [(at, at + size) for size in range(3) for at in range(n_phones + 1 - size)]
    start = np.append(0.0, np.full(n_phones, -np.inf))
    source, destination = np.array(steps).T
    return graph_of(
        [Arcs(source, destination, np.arange(len(steps)))], start, start[::-1], n_phones + 1
    )
