"""Back-off n-gram language models, stored as an automaton in flat arrays.

    P(w | h) = the listed probability of (h, w), if there is one
             = backoff(h) * P(w | h without its first word), otherwise

Tokens are numbered: the V words, then V for the end of a sentence and V + 1 for its start.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.serialisation import Serialisable
from seqmodels.data.text.words import fold_word, normalise_word

MAX_ORDER = 10
START, END, UNKNOWN = "<s>", "</s>", "<unk>"
EMPTY_HISTORY = 0


class Table(NamedTuple):
    """The N n-grams of one order, with their natural-log probabilities and back-off weights."""

    tokens: np.ndarray  # [N,order]
    log_probability: np.ndarray  # [N]
    backoff: np.ndarray  # [N]


class NGram(Serialisable):
    """A back-off n-gram language model, stored as an automaton with S states and E arcs.

    Create one with `NGram.estimate` or `read_arpa`, and pass it to a recogniser as
    `language_model`.

    A state is a history with at least one listed continuation. Any other history must back off, so
    its back-off weight is added to the arc that would reach it. This keeps sentence probabilities
    exact and gives the search fewer states. State 0 is the empty history, and its arc `t` is that
    of token `t`. All weights are natural logarithms.

    Args:
        words: The V words. Token V is the end of a sentence, and token V + 1 its start.
        order: The length of the longest n-grams. 0 marks a zerogram, which has no statistics of
            any language.
        start_state: The state at the start of a sentence.
        unigrams: The log probability `[V]` of each word.
        first_arc: The index `[S + 1]` of each state's first arc, followed by E.
        arc_token: The token `[E]` of each arc, ascending within a state.
        arc_weight: The log weight `[E]` of each arc.
        arc_state: The destination `[E]` of each arc.
        backoff_weight: The log back-off weight `[S]` of each state.
        backoff_state: The state `[S]` that each state backs off to.
    """

    def __init__(
        self,
        words: Sequence[str],
        order: int,
        start_state: int,
        unigrams: np.ndarray,
        first_arc: np.ndarray,
        arc_token: np.ndarray,
        arc_weight: np.ndarray,
        arc_state: np.ndarray,
        backoff_weight: np.ndarray,
        backoff_state: np.ndarray,
    ) -> None:
        self.words, self.order, self.start_state = tuple(words), order, start_state
        self.unigrams = unigrams
        self.first_arc = np.asarray(first_arc, np.int32)
        self.arc_token = np.asarray(arc_token, np.int32)
        self.arc_weight = np.asarray(arc_weight, np.float32)
        self.arc_state = np.asarray(arc_state, np.int32)
        self.backoff_weight = np.asarray(backoff_weight, np.float32)
        self.backoff_state = np.asarray(backoff_state, np.int32)

    def __repr__(self) -> str:
        return f"NGram(order={self.order}, {len(self.words)} words, {len(self.arc_token)} entries)"

    @property
    def n_states(self) -> int:
        return len(self.backoff_state)

    def step(self, state: int, word: int) -> tuple[float, int]:
        """Return the log weight of `words[word]` in a state, with back-off, and the next state."""
        weight = 0.0
        while state != EMPTY_HISTORY:
            first, last = self.first_arc[state : state + 2]
            arc = first + self.arc_token[first:last].searchsorted(np.int32(word))
            if arc < last and self.arc_token[arc] == word:
                break
            weight += float(self.backoff_weight[state])
            state = self.backoff_state[state]
        else:
            arc = word
        return weight + float(self.arc_weight[arc]), int(self.arc_state[arc])

    def end(self, state: int) -> float:
        """Return the natural-log probability that the sentence ends in this state."""
        return self.step(state, len(self.words))[0]

    def with_words(self, words: Sequence[str], probability: float) -> "NGram":
        """Return a copy with new words, which every history reaches by backing off.

        Args:
            words: Normalised words that the model lacks.
            probability: The unigram probability of each. The others are not renormalised.
        """
        end, n_new, weight = len(self.words), len(words), np.log(probability)
        places, tokens = np.full(n_new, end), self.arc_token + n_new * (self.arc_token >= end)
        changes: dict[str, Any] = {
            "words": (*self.words, *words),
            "unigrams": np.append(self.unigrams, np.full(n_new, weight)),
            "first_arc": np.append(0, self.first_arc[1:] + n_new),
            "arc_token": np.insert(tokens, places, end + np.arange(n_new)),
            "arc_weight": np.insert(self.arc_weight, places, weight),
            "arc_state": np.insert(self.arc_state, places, EMPTY_HISTORY),
        }
        return NGram(**{**self.settings(), **changes})

    @classmethod
    def uniform(cls, words: Sequence[str]) -> "NGram":
        """Return a word loop as a unigram: all words are equally likely, and ending costs nothing.

        Args:
            words: The normalised words.
        """
        tokens = np.arange(len(words) + 1)
        weights = np.where(tokens < len(words), -np.log(len(words)), 0.0)
        return cls.from_tables(words, [Table(tokens[:, None], weights, np.zeros(len(tokens)))])

    @classmethod
    def estimate(
        cls,
        sentences: Iterable[Sequence[str]],
        order: int,
        vocabulary: Iterable[str] | None = None,
        spellings: Mapping[str, str] | None = None,
    ) -> "NGram":
        """Estimate an n-gram from text, by interpolated Kneser-Ney with one discount per order.

        Args:
            sentences: The sentences, each a sequence of words. Words are normalised like those of
                transcripts.
            order: The length of the longest n-grams, from 1 to 10.
            vocabulary: The model's words, which all get some probability. By default, the words of
                the text. Any other word counts as `<unk>` if that is listed, and is skipped if not.
            spellings: A map from normalised or case-folded words to a lexicon's spellings, which
                are used instead. The default, None, only normalises.

        Returns:
            The language model.

        Raises:
            SeqmodelsError: If the order is out of range, a sentence is a string, or there are no
                words.

        Examples:
            >>> from seqmodels.graphs.ngram import NGram
            >>> text = [("seven", "two"), ("two", "two", "nine"), ("seven",)]
            >>> NGram.estimate(text, order=3).words
            ('nine', 'seven', 'two')
        """
        if not 1 <= order <= MAX_ORDER:
            raise SeqmodelsError(f"an n-gram's order must be from 1 to {MAX_ORDER}, got {order}")
        text = list(sentences)
        if any(isinstance(sentence, str) for sentence in text):
            raise SeqmodelsError("expected each sentence as a sequence of words, got a string")
        spelling = {word: normalise_token(word, spellings) for word in set().union(*text)}
        listed = spelling if vocabulary is None else vocabulary
        known = [normalise_token(word, spellings) for word in listed]
        words = sorted(set(known) - {START, END})
        if not words:
            raise SeqmodelsError("there are no words to estimate a language model from")
        index = {word: number for number, word in enumerate(words)}
        numbers = {
            raw: index.get(word, index.get(UNKNOWN))
            for raw, word in spelling.items()
            if word not in (START, END)
        }
        tokens = []
        for sentence in text:
            inside = (number for number in map(numbers.get, sentence) if number is not None)
            tokens += [len(words) + 1, *inside, len(words)]
        return cls.from_tables(words, _kneser_ney(np.array(tokens, np.int64), len(words), order))

    @classmethod
    def from_tables(cls, words: Sequence[str], tables: Sequence[Table]) -> "NGram":
        """Build an n-gram model from ARPA-style lists of n-grams, one `Table` for each order.

        Of duplicate entries, the most probable is kept.
        """
        end, start = len(words), len(words) + 1
        tree = _HistoryTree(tables, len(words) + 2)
        is_state = np.zeros(len(tree.parent), bool)
        is_state[tree.parent] = True
        # No arc enters the start history, so it needs a state to carry its back-off weight.
        is_state[1 + start] |= tree.backoff[1 + start] != 0

        # The state in which each node's history continues, and the weight of backing off to it.
        state, pending = np.cumsum(is_state) - 1, np.zeros(len(is_state))
        for level in tree.levels:
            nodes = level[~is_state[level]]
            state[nodes] = state[tree.suffix[nodes]]
            pending[nodes] = tree.backoff[nodes] + pending[tree.suffix[nodes]]
        pending[tree.token == end] = 0

        histories = np.flatnonzero(is_state)
        shorter = tree.suffix[histories]
        return cls(
            words,
            order=len(tables),
            start_state=int(state[1 + start]),
            unigrams=tree.log_probability[1 : 1 + end].copy(),
            first_arc=np.searchsorted(tree.parent[1:], np.append(histories, len(is_state))),
            arc_token=tree.token[1:],
            arc_weight=(tree.log_probability + pending)[1:],
            arc_state=state[1:],
            backoff_weight=tree.backoff[histories] + pending[shorter],
            backoff_state=state[shorter],
        )


def normalise_token(token: str, spellings: Mapping[str, str] | None = None) -> str:
    """Normalise a language model's token like a word of a transcript.

    `<s>`, `</s>`, `<unk>`, bare punctuation and tokens that begin or end with a space character
    are preserved. A word that is found in `spellings` gets the lexicon's spelling.
    """
    if token.lower() in (START, END, UNKNOWN):
        return token.lower()
    word = fold_word(token) if token.strip() != token else normalise_word(token) or token
    return spellings.get(fold_word(token), spellings.get(word, word)) if spellings else word


class _HistoryTree:
    """A trie of every listed n-gram and its prefixes, with nodes sorted by (parent, token).

    Node 0 is the empty history, and node `1 + t` is the unigram of token `t`.
    """

    def __init__(self, tables: Sequence[Table], n_tokens: int) -> None:
        keys = [np.array([-1]), np.arange(n_tokens)]
        self.levels = [1 + np.arange(n_tokens)]
        nodes = [1 + table.tokens[:, 0].astype(np.int64) for table in tables]
        n_nodes = 1 + n_tokens
        for depth in range(1, len(tables)):
            longer = range(depth, len(tables))
            wanted = [nodes[k] * n_tokens + tables[k].tokens[:, depth] for k in longer]
            distinct, inverse = np.unique(np.concatenate(wanted), return_inverse=True)
            nodes[depth:] = np.split(n_nodes + inverse, np.cumsum([len(w) for w in wanted])[:-1])
            keys.append(distinct)
            self.levels.append(n_nodes + np.arange(len(distinct)))
            n_nodes += len(distinct)
        self.keys, self.n_tokens = np.concatenate(keys), n_tokens
        self.parent, self.token = np.divmod(self.keys.clip(0), n_tokens)

        self.log_probability, self.backoff = np.full(n_nodes, np.nan), np.zeros(n_nodes)
        self.log_probability[: 1 + n_tokens] = -np.inf
        for table, listed in zip(tables, nodes, strict=True):
            np.fmax.at(self.log_probability, listed, table.log_probability)
            if table is not tables[-1]:
                kept = table.log_probability == self.log_probability[listed]
                self.backoff[listed[kept]] = table.backoff[kept]

        self.suffix = np.zeros(n_nodes, np.int64)  # the longest proper suffix that is a node
        for level in self.levels[1:]:
            self._link(level)

    def _link(self, nodes: np.ndarray) -> None:
        """Find the node that each of these n-grams backs off to: its longest suffix in the trie.

        A node that is only a prefix of listed n-grams also gets its backed-off probability.
        """
        history, weight = self.parent[nodes], np.zeros(len(nodes))
        while len(nodes):
            history, weight = self.suffix[history], weight + self.backoff[history]
            wanted = history * self.n_tokens + self.token[nodes]
            place = np.searchsorted(self.keys, wanted)
            found = self.keys[place] == wanted
            self.suffix[nodes[found]] = place[found]
            unlisted = found & np.isnan(self.log_probability[nodes])
            self.log_probability[nodes[unlisted]] = (weight + self.log_probability[place])[unlisted]
            nodes, history, weight = nodes[~found], history[~found], weight[~found]


def _kneser_ney(text: np.ndarray, n_words: int, order: int) -> list[Table]:
    """Estimate interpolated Kneser-Ney probabilities and back-off weights for orders 1 to `order`.

    `text` is the concatenated tokens of all sentences, including their start and end tokens.
    """
    n_tokens, start = n_words + 2, n_words + 1
    # Per order: the distinct n-grams, their counts, and the rows of their prefixes and suffixes.
    grams, counts = [np.arange(n_tokens)[:, None]], [np.bincount(text, minlength=n_tokens)]
    prefixes, suffixes = [np.zeros(n_tokens, np.int64)], [np.zeros(n_tokens, np.int64)]
    ending_at = text  # the row of the n-gram that ends at each position, or -1
    for _ in range(1, order):
        places = 1 + np.flatnonzero((ending_at[:-1] >= 0) & (text[1:] != start))
        keys = ending_at[places - 1] * n_tokens + text[places]
        _, first, rows, count = np.unique(keys, True, True, True)
        prefixes.append(ending_at[places[first] - 1])
        suffixes.append(ending_at[places[first]])
        # Lower orders use continuation counts, except for n-grams that start a sentence.
        left_contexts = np.bincount(suffixes[-1], minlength=len(counts[-1]))
        counts[-1] = np.where(grams[-1][:, 0] == start, counts[-1], left_contexts)
        counts.append(count)
        grams.append(np.column_stack([grams[-1][prefixes[-1]], text[places[first]]]))
        ending_at = np.full(len(text), -1)
        ending_at[places] = rows
    counts[0][start] = 0

    tables: list[Table] = []
    lower = np.array([1 / (n_words + 1)])
    for tokens, count, prefix, suffix in zip(grams, counts, prefixes, suffixes, strict=True):
        once, twice = np.sum(count == 1), np.sum(count == 2)
        discount = np.clip(once / max(once + 2 * twice, 1), 0.1, 0.9)
        kept = np.maximum(count - discount, 0)
        total = np.bincount(prefix, count, len(lower)).clip(1)
        left_over = 1 - np.bincount(prefix, kept, len(lower)) / total
        lower = kept / total[prefix] + left_over[prefix] * lower[suffix]
        if tables:
            tables[-1].backoff[:] = np.log(left_over)
        tables.append(Table(tokens, np.log(lower), np.zeros(len(lower))))
    return tables
