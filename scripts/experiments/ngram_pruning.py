"""Pruning of a back-off n-gram to a given number of entries, by weighted difference.

Source: Seymore and Rosenfeld, "Scalable backoff language models" (1996).
"""

from collections.abc import Sequence

import numpy as np

from seqmodels.graphs.ngram import Table


def find_rows(table: Table, tokens: np.ndarray) -> np.ndarray:
    """Return the row of each n-gram of `tokens` `[N, order]` in the table, or -1 if absent."""
    sizes = (1 + max(table.tokens.max(), tokens.max(initial=0)),) * tokens.shape[1]
    keys, wanted = (np.ravel_multi_index(ngrams.T, sizes) for ngrams in (table.tokens, tokens))
    order = np.argsort(keys)
    rows = order[np.searchsorted(keys, wanted, sorter=order).clip(max=len(keys) - 1)]
    return np.where(keys[rows] == wanted, rows, -1)


def backoff_log_probability(tables: Sequence[Table], tokens: np.ndarray) -> np.ndarray:
    """Return the log probability of the last token of each n-gram `[N, order]` by backing off.

    This is the history's back-off weight plus the log probability under the shorter history, even
    if the n-gram itself is listed.
    """
    rows = find_rows(histories := tables[tokens.shape[1] - 2], tokens[:, :-1])
    return np.append(histories.backoff, 0)[rows] + log_probability(tables, tokens[:, 1:])


def log_probability(tables: Sequence[Table], tokens: np.ndarray) -> np.ndarray:
    """Return the log probability of the last token of each n-gram `[N, order]`, given the others.

    `tables` has one table for each order. An n-gram that is not listed backs off.
    """
    rows = find_rows(table := tables[tokens.shape[1] - 1], tokens)
    found = table.log_probability[rows]
    if (rows < 0).any():
        found[rows < 0] = backoff_log_probability(tables, tokens[rows < 0])
    return found


def prune(tables: Sequence[Table], n_entries: int) -> list[Table]:
    """Prune an n-gram model to about `n_entries` above the unigrams, and renormalise it.

    Entries are ranked by weighted difference: the probability of the whole n-gram, times the
    absolute change in its log probability if it had to back off. The history of a kept entry is
    also kept, and all back-off weights are recomputed.
    """
    start, gains = tables[0].tokens.max(), []
    for table in tables[1:]:
        tokens = table.tokens
        # The sentence start has no unigram probability, so use that of the sentence end.
        first = np.where(tokens[:, :1] == start, start - 1, tokens[:, :1])
        chain = (log_probability(tables, tokens[:, :n]) for n in range(2, tokens.shape[1] + 1))
        change = table.log_probability - backoff_log_probability(tables, tokens)
        gains.append(np.exp(log_probability(tables, first) + sum(chain)) * np.abs(change))
    threshold = np.sort(np.concatenate(gains))[-n_entries:][0]
    kept = [np.ones(len(tables[0].tokens), bool), *(gain >= threshold for gain in gains)]
    for n in range(len(tables) - 1, 1, -1):  # keep histories, which store the back-off weights
        rows = find_rows(tables[n - 1], tables[n].tokens[kept[n], :-1])
        kept[n - 1][rows[rows >= 0]] = True
    small = [
        Table(*(field[mask] for field in table)) for table, mask in zip(tables, kept, strict=True)
    ]
    for histories, table in zip(small, small[1:], strict=False):
        rows = find_rows(histories, table.tokens[:, :-1])
        listed_mass, lower_order_mass = (
            np.bincount(rows + 1, np.exp(logs), len(histories.tokens) + 1)[1:]
            for logs in (table.log_probability, log_probability(small, table.tokens[:, 1:]))
        )
        histories.backoff[:] = np.log(
            (1 - listed_mass).clip(1e-6) / (1 - lower_order_mass).clip(1e-6)
        )
    return small
