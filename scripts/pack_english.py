"""Build the bundled `english` checkpoint from a trained acoustic model and an ARPA n-gram.

    python train.py model=english data=many_rooms grammar=unigram out=runs/english
    python scripts/pack_english.py runs/english/model.ckpt books.3gram.arpa.gz

Training takes about 6 minutes of one core. The trigram of the bundled model is not in the
repository; any ARPA file of CMUdict's words works.

The n-gram is pruned to about `--entries` entries and renormalised. The Gaussians' means and
log-variances and the n-gram's weights are stored in float16, and the archive is compressed. Without
`--out`, the result replaces the file in the package. The script fails if it is over 15 MB.
"""

import argparse
import sys
import tempfile
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

import seqmodels
from seqmodels.decoding.search.weights import LARGE_GRAMMAR_WEIGHTS
from seqmodels.emissions.gaussian.mixture import GaussianMixture
from seqmodels.graphs.arpa import read_tables
from seqmodels.graphs.ngram import NGram, Table
from seqmodels.recogniser import checkpoint

MAX_BYTES = 15_000_000
HALF_PRECISION = ("means", "log_variances", "arc_weight", "backoff_weight")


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


def to_half_precision(value: Any, name: str = "") -> Any:
    """Return a checkpoint's contents with the tensors named in `HALF_PRECISION` as float16.

    `name` is the key under which `value` is stored. Loading restores the usual precision.
    """
    if isinstance(value, dict) and name != "lexicon":
        return {
            key: to_half_precision(v, name if key == "_array_" else str(key))
            for key, v in value.items()
        }
    return value.half() if torch.is_tensor(value) and name.endswith(HALF_PRECISION) else value


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("checkpoint")
    parser.add_argument("arpa")
    parser.add_argument(
        "--entries", type=int, default=900_000, help="n-grams to keep, besides 1-grams"
    )
    parser.add_argument("--out", type=Path, default=checkpoint.SHIPPED["english"])
    options = parser.parse_args()
    trained, (words, tables) = seqmodels.load(options.checkpoint), read_tables(options.arpa)
    ngram = NGram.from_tables(words, prune(tables, options.entries))
    recogniser = trained.with_grammar(language_model=ngram, **LARGE_GRAMMAR_WEIGHTS.settings())
    recogniser.history = {"inherited": list(dict.fromkeys(trained.history["stages"]))}
    for mixture in recogniser.modules():
        if isinstance(mixture, GaussianMixture):  # zeros in unused components compress well
            mixture.means.data[~mixture.live] = mixture.log_variances.data[~mixture.live] = 0
    with tempfile.TemporaryDirectory() as folder:
        recogniser.save(plain := Path(folder, "plain.ckpt"))
        torch.save(to_half_precision(checkpoint.read(plain)), plain)
        with zipfile.ZipFile(plain) as source, zipfile.ZipFile(options.out, "w") as target:
            for name in source.namelist():
                target.writestr(zipfile.ZipInfo(name), source.read(name), zipfile.ZIP_DEFLATED, 9)
    size = options.out.stat().st_size
    print(f"{options.out}: {size / 1e6:.1f} MB, with {ngram}")
    if size > MAX_BYTES:
        sys.exit(f"Check failed: the file is over {MAX_BYTES / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
