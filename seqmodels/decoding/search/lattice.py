"""The lattice of a beam search, with pruning, n-best lists and word confidences.

A node is a token at one frame, and a link is a graph arc taken between two nodes. Both are numbered
in time order. A link's slack is how far it falls below the best path into its destination, so a
path's score is the best score minus the sum of its slacks. A node's extra cost, as in Kaldi, is the
least total slack on any path from it to the newest nodes.
"""

import heapq

import numpy as np

from seqmodels.ops.cpu.compiled import kernel
from seqmodels.ops.graph import NONE, Graph

LINK = np.dtype(
    [("source", "i4"), ("destination", "i4"), ("arc", "i4"), ("frame", "i4"), ("slack", "f8")]
)
FIRST_CAPACITY = 1 << 18


class Lattice:
    """A state-level lattice of the paths within `width` nats of the best, built by a beam search.

    A node is a token at one frame, and a link is a graph arc between two nodes. With a width of 0,
    only the back-pointers of the best paths are stored.
    """

    def __init__(self, n_starts: int, width: float) -> None:
        self.width = width
        self.buffer = np.empty(FIRST_CAPACITY, LINK)
        self.n_links, self.n_nodes, self.n_frames = 0, n_starts, 0
        self.extra_cost = np.zeros(n_starts)

    @property
    def links(self) -> np.ndarray:
        return self.buffer[: self.n_links]

    def make_room(self, n_links: int, n_active: int) -> None:
        """Prune the lattice, and grow its buffer if needed, to make space for `n_links` more links.

        Links that lead to none of the `n_active` newest nodes are removed. At least half of the
        buffer is left free, so that the total work stays linear in the number of frames.
        """
        self.n_links, self.extra_cost = _prune(self.links, self.n_nodes, n_active, self.width)
        self.n_nodes = len(self.extra_cost)
        if 2 * (self.n_links + n_links) > len(self.buffer):
            kept, self.buffer = self.links, np.empty(3 * (self.n_links + n_links), LINK)
            self.links[:] = kept

    def close(self, slacks: np.ndarray) -> None:
        """Finish the lattice by linking the last frame's nodes to one final node, and prune it.

        `slacks` says how far each of those nodes' final scores is below the best. The new links
        have `NONE` as their arc.
        """
        if self.n_links + len(slacks) > len(self.buffer):
            self.make_room(len(slacks), len(slacks))
        ending = np.flatnonzero(slacks < np.inf)
        last = self.buffer[self.n_links : self.n_links + len(ending)]
        last["source"], last["destination"] = self.n_nodes - len(slacks) + ending, self.n_nodes
        last["arc"], last["frame"], last["slack"] = NONE, self.n_frames, slacks[ending]
        self.n_links += len(ending)
        self.n_nodes += 1
        self.make_room(0, 1)

    def as_graph(self, full: Graph) -> tuple[Graph, np.ndarray]:
        """Convert the finished lattice to a `Graph` with arcs from the decoding graph `full`.

        Also returns the lattice link `[A]` behind each new arc, with its old `arc` and `frame`.
        """
        links = self.links[self.links["arc"] != NONE]
        arcs, (start, final) = links["arc"], np.full((2, self.n_nodes), -np.inf)
        opening, closing = links["frame"] == 0, links["frame"] == self.n_frames - 1
        start[links["source"][opening]] = full.start[full.source[arcs[opening]]]
        final[links["destination"][closing]] = full.final[full.destination[arcs[closing]]]
        copied = (field[arcs] for field in (full.column, full.weight, full.transition, full.label))
        ends = (np.ascontiguousarray(links[side]) for side in ("source", "destination"))
        return Graph(*ends, *copied, start, final), links  # type: ignore[call-arg]

    def traceback(self, node: int) -> np.ndarray:
        """Return the arcs `[T]` of the best path into one of the newest nodes, before `close`."""
        return self.links["arc"][_best_path(self.links, node, self.n_frames)]

    def best_paths(self, arc_words: np.ndarray, n_best: int) -> list[tuple[np.ndarray, float]]:
        """Return the best path of each of the `n_best` best word sequences in the finished lattice.

        Each is a pair of its arc indices `[T]` and how far its score is below the best path's.
        """
        links = self.links
        if n_best == 1:
            paths = [_best_path(links, self.n_nodes - 1, self.n_frames + 1)]
        else:
            links = links[np.argsort(links["destination"], kind="stable")]
            first_link = np.searchsorted(links["destination"], np.arange(self.n_nodes + 1))
            words = _link_words(links, arc_words)
            paths = _distinct_paths(links, first_link, words, self.n_frames + 1, n_best)
        return [(links["arc"][path[:-1]], float(links["slack"][path].sum())) for path in paths]

    def confidences(self, arc_words: np.ndarray, arcs: np.ndarray) -> np.ndarray:
        """Return the posterior of each word on the path `arcs`, among the words that rival it.

        A word is compared at the frame halfway between the previous word's arc and its own. Its
        rivals are the next words on other paths from that frame, and the end of the utterance. Each
        rival is scored by its best path, because a sum over alignments would favour words with more
        states.
        """
        frames = np.flatnonzero(arc_words[arcs] != NONE)
        midpoints = (np.append(-1, frames[:-1]) + frames + 1) // 2
        words = _link_words(self.links, arc_words)
        is_rival = (words != NONE) | (self.links["arc"] == NONE)
        rivals = np.unique(words[is_rival])
        link_rival = np.where(is_rival, np.searchsorted(rivals, words), NONE)
        chosen = np.searchsorted(rivals, arc_words[arcs[frames]])
        first_links = np.searchsorted(self.links["frame"], midpoints)

        posteriors = np.empty(len(frames))
        scratch = np.full(self.n_nodes, np.inf)
        for index, first in enumerate(first_links):
            slacks = np.full(len(rivals), np.inf)
            _next_words(self.links[first:], link_rival[first:], self.extra_cost, scratch, slacks)
            posteriors[index] = np.exp(-slacks[chosen[index]]) / np.exp(-slacks).sum()
        return posteriors


def _link_words(links: np.ndarray, arc_words: np.ndarray) -> np.ndarray:
    return np.where(links["arc"] == NONE, NONE, arc_words[links["arc"]]).astype(np.int64)


@kernel
def _prune(links: np.ndarray, n_nodes: int, n_active: int, width: float) -> tuple[int, np.ndarray]:
    """Remove, in place, the lattice links on no path within `width` of the best; renumber nodes.

    Paths must end in one of the `n_active` newest nodes. Returns the number of links that are left,
    and how far the best path through each remaining node is below the best (Kaldi's extra cost).
    """
    extra_cost = np.empty(n_nodes)
    for node in range(n_nodes):
        extra_cost[node] = np.inf if node < n_nodes - n_active else 0.0
    for index in range(len(links) - 1, -1, -1):
        link = links[index]
        through = link["slack"] + extra_cost[link["destination"]]
        if through > width or through == np.inf:
            link["source"] = NONE
        elif through < extra_cost[link["source"]]:
            extra_cost[link["source"]] = through

    number = np.empty(n_nodes, np.int32)
    n_kept = 0
    for node in range(n_nodes):
        if extra_cost[node] < np.inf:
            number[node], extra_cost[n_kept] = n_kept, extra_cost[node]
            n_kept += 1
    n_links = 0
    for index in range(len(links)):
        link = links[index]
        if link["source"] != NONE:
            link["source"] = number[link["source"]]
            link["destination"] = number[link["destination"]]
            links[n_links] = link
            n_links += 1
    return n_links, extra_cost[:n_kept]


@kernel
def _best_path(links: np.ndarray, node: int, length: int) -> np.ndarray:
    """Trace back the best path into `node`, and return the indices of its `length` links.

    The first of tied links wins, as in a Viterbi traceback, so the choice among homophones does not
    depend on the lattice's width.
    """
    path, index = np.empty(length, np.int64), len(links) - 1
    for frame in range(length - 1, -1, -1):
        while index >= 0 and links[index]["frame"] == frame:
            if links[index]["destination"] == node and links[index]["slack"] == 0:
                path[frame] = index
            index -= 1
        node = links[path[frame]]["source"]
    return path


@kernel
def _distinct_paths(
    links: np.ndarray, first_link: np.ndarray, words: np.ndarray, length: int, n_best: int
) -> list[np.ndarray]:
    """Return the link indices of the best path of each of the `n_best` best word sequences.

    This is Dijkstra's search backward from the final node, over pairs of a node and the word
    sequence that follows it. Each node is expanded at most `n_best` times. `links` are sorted by
    destination, `first_link` has each node's offset in them, and `words` has each link's word id or
    NONE.
    """
    sequences = {(NONE, NONE): 0}  # (word, id of the sequence after it) -> id of both together
    seen = {(NONE, NONE): True}
    visits = np.zeros(len(first_link), np.int64)
    steps = [(NONE, NONE)]  # (a link, the step that follows it in time)
    queue = [(0.0, len(first_link) - 2, 0, NONE, NONE)]
    paths: list[np.ndarray] = []
    while queue and len(paths) < n_best:
        slack, node, sequence, taken, later = heapq.heappop(queue)
        if visits[node] == n_best or (node, sequence) in seen:
            continue
        seen[node, sequence] = True
        visits[node] += 1
        steps.append((taken, later))
        step = len(steps) - 1
        if first_link[node] == first_link[node + 1]:
            # All start nodes count as one, or they could repeat a word sequence.
            if (NONE, sequence) not in seen:
                seen[NONE, sequence] = True
                path = np.empty(length, np.int64)
                for frame in range(length):
                    path[frame], step = steps[step]
                paths.append(path)
            continue
        for index in range(first_link[node], first_link[node + 1]):
            link, longer = links[index], sequence
            if words[index] != NONE:
                if (words[index], sequence) not in sequences:
                    sequences[words[index], sequence] = len(sequences)
                longer = sequences[words[index], sequence]
            source = int(np.int64(link["source"]))
            heapq.heappush(queue, (slack + link["slack"], source, longer, index, step))
    return paths


@kernel
def _next_words(
    links: np.ndarray,
    link_rival: np.ndarray,
    extra_cost: np.ndarray,
    wordless: np.ndarray,
    slacks: np.ndarray,
) -> None:
    """Score each word that could come next from the first frame of the lattice `links`.

    `link_rival` numbers the competing words: it has an index `r` or NONE for each link. `slacks[r]`
    is set to how far the best path whose next word is `r` falls below the best of all. `wordless`
    is scratch space for the same gap at each node, over paths with no word yet. It must be all
    infinity, and is left so.
    """
    first_frame = last_frame = links[0]["frame"]
    index = 0
    while index < len(links) and links[index]["frame"] <= last_frame:
        link, rival = links[index], link_rival[index]
        slack = link["slack"] + (0.0 if link["frame"] == first_frame else wordless[link["source"]])
        if rival != NONE:
            slacks[rival] = min(slacks[rival], slack + extra_cost[link["destination"]])
        elif slack < wordless[link["destination"]]:
            wordless[link["destination"]], last_frame = slack, link["frame"] + 1
        index += 1
    for touched in range(index):
        wordless[links[touched]["destination"]] = np.inf
