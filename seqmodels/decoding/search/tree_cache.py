"""A disk cache of compiled lexicon trees, which take seconds to build for a large vocabulary."""

import hashlib
import inspect
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import astuple, fields
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch

from seqmodels.base.disk_cache import Content, load_or_build
from seqmodels.base.files import cache_folder
from seqmodels.base.serialisation import Serialisable, dotted_name
from seqmodels.decoding.search.acoustic_lookahead import LookaheadGraph
from seqmodels.decoding.search.grafting import EdgeUnits
from seqmodels.decoding.search.lexicon_tree import LexiconTree
from seqmodels.decoding.search.lm_lookahead import CACHE_SIZE, LookAhead, empty_cache
from seqmodels.graphs.lexicon import Lexicon
from seqmodels.graphs.lexicon_expansion import Pronunciation
from seqmodels.graphs.ngram import NGram
from seqmodels.graphs.topology import Topology
from seqmodels.ops.graph import Graph

MIN_WORDS = 5000  # a smaller tree is compiled quickly
MAX_ENTRIES = 8  # of 50 MB each for 40,000 words; the least recently used are deleted
PACKAGE = Path(__file__).parents[2]


def cached_tree(
    make: Callable[[], LexiconTree], topology: Topology, lm: NGram, lexicon: Lexicon, *others: Any
) -> LexiconTree:
    """Return the tree that `make` compiles from the other arguments, from disk if possible.

    The key is a hash of those arguments and of the code that compiles graphs, so an entry cannot go
    stale. Trees of a user's own topology are not cached.
    """
    if len(lm.words) < MIN_WORDS or not type(topology).__module__.startswith("seqmodels."):
        return make()
    sources = {Path(inspect.getfile(type(topology))), PACKAGE / "ops" / "graph.py"}
    sources |= {*PACKAGE.glob("graphs/*.py"), *PACKAGE.glob("decoding/search/*.py")}
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(sources)))
    entries = [lexicon.get(word) for word in lm.words]
    probabilities = [getattr(entry, "probabilities", None) for entry in entries]
    for part in topology, lm, entries, probabilities, *others:
        for content in _contents(part):
            digest.update(content)
    entry = cache_folder() / "search_graphs" / f"{digest.hexdigest()[:32]}.pt"
    tree = load_or_build(entry, "tree_format", 1, make, _pack, _unpack)
    with suppress(OSError):  # another process may be deleting entries too
        os.utime(entry)
        by_age = sorted(entry.parent.glob("[0-9a-f]" * 32 + ".pt"), key=os.path.getmtime)
        for old in by_age[:-MAX_ENTRIES]:
            old.unlink()
    return tree


def _contents(value: Any) -> Iterator[bytes]:
    """Yield bytes that identify an array, a `Serialisable`, or a container of plain values."""
    if isinstance(value, Serialisable):
        yield dotted_name(type(value)).encode()
        for setting in value.settings().values():
            yield from _contents(setting)
    elif isinstance(value, np.ndarray | torch.Tensor):
        array = np.asarray(value)
        yield from (f"{array.dtype}{array.shape}".encode(), array.tobytes())
    else:
        with np.printoptions(threshold=2**62, floatmode="unique"):  # abbreviates no inner array
            yield ascii(value).encode() + b";"


def _pack(tree: LexiconTree) -> Content:
    units, *numbers = zip(*tree.pronunciations, strict=True) if tree.pronunciations else [()] * 4
    arrays: dict[str, Sequence[Any]] = {
        "graph": [getattr(tree.graph, field.name) for field in fields(Graph)],
        "lm_lookahead": tree.lm_lookahead[:-1],
        "acoustic_lookahead": astuple(tree.acoustic_lookahead),
        "pronunciations": [list(chain(*units)), np.cumsum([0, *map(len, units)]), *numbers],
        "ranks": [tree.words, tree.ranks],
        "edges": [sorted(side) for side in tree.edges],
    }
    return {key: [torch.from_numpy(np.array(x)) for x in group] for key, group in arrays.items()}


def _unpack(content: Content) -> LexiconTree:
    def arrays(key: str) -> list[Any]:
        return [tensor.numpy() for tensor in content[key]]

    flat, bounds, *numbers = (array.tolist() for array in arrays("pronunciations"))
    units = (tuple(flat[first:end]) for first, end in pairwise(bounds))
    words, ranks = arrays("ranks")
    return LexiconTree(
        Graph(*arrays("graph")),
        LookAhead._make([*arrays("lm_lookahead"), empty_cache(CACHE_SIZE)]),
        LookaheadGraph(*arrays("acoustic_lookahead")),
        list(map(Pronunciation, units, *numbers)),
        words,
        ranks,
        EdgeUnits(*(frozenset(side.tolist()) for side in arrays("edges"))),
    )
