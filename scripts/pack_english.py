"""Make the file that comes with the package, from a run of its recipe and an n-gram.

python train.py model=english data=many_rooms grammar=unigram out=runs/english
python scripts/pack_english.py runs/english/model.ckpt books.3gram.arpa.gz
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
from seqmodels.decoding.search.graph_search import FOR_LARGE
from seqmodels.emissions.gaussian.mixture import GaussianMixture
from seqmodels.graphs.arpa import read_tables
from seqmodels.graphs.ngram import NGram, Table
from seqmodels.recogniser import checkpoint

MAX_BYTES = 15_000_000
HALVED = ("means", "log_variances", "arc_weight", "backoff_weight")


def rows_of(table: Table, tokens: np.ndarray) -> np.ndarray:
    """Where each of these n-grams [N,order] stands in the table, or -1."""
    sizes = (1 + max(table.tokens.max(), tokens.max(initial=0)),) * tokens.shape[1]
    keys, wanted = (np.ravel_multi_index(own.T, sizes) for own in (table.tokens, tokens))
    order = np.argsort(keys)
    rows = order[np.searchsorted(keys, wanted, sorter=order).clip(max=len(keys) - 1)]
    return np.where(keys[rows] == wanted, rows, -1)


def backed_off(tables: Sequence[Table], tokens: np.ndarray) -> np.ndarray:
    """The log probability of each n-gram's last token, as if that n-gram were not listed."""
    rows = rows_of(histories := tables[tokens.shape[1] - 2], tokens[:, :-1])
    return np.append(histories.backoff, 0)[rows] + log_probability(tables, tokens[:, 1:])


def log_probability(tables: Sequence[Table], tokens: np.ndarray) -> np.ndarray:
    rows = rows_of(table := tables[tokens.shape[1] - 1], tokens)
    found = table.log_probability[rows]
    if (rows < 0).any():
        found[rows < 0] = backed_off(tables, tokens[rows < 0])
    return found


def pruned(tables: Sequence[Table], n_entries: int) -> list[Table]:
    """Keeps the entries that change the probability of text most, and normalises again."""
    start, gains = tables[0].tokens.max(), []
    for table in tables[1:]:
        tokens = table.tokens
        first = np.where(tokens[:, :1] == start, start - 1, tokens[:, :1])  # as common as the end
        chain = (log_probability(tables, tokens[:, :n]) for n in range(2, tokens.shape[1] + 1))
        change = table.log_probability - backed_off(tables, tokens)
        gains.append(np.exp(log_probability(tables, first) + sum(chain)) * np.abs(change))
    least = np.sort(np.concatenate(gains))[-n_entries:][0]
    kept = [np.ones(len(tables[0].tokens), bool), *(gain >= least for gain in gains)]
    for n in range(len(tables) - 1, 1, -1):  # a history carries its entries' back-off weight
        rows = rows_of(tables[n - 1], tables[n].tokens[kept[n], :-1])
        kept[n - 1][rows[rows >= 0]] = True
    small = [
        Table(*(field[own] for field in table)) for table, own in zip(tables, kept, strict=True)
    ]
    for histories, table in zip(small, small[1:], strict=False):
        rows = rows_of(histories, table.tokens[:, :-1])
        here, below = (
            np.bincount(rows + 1, np.exp(logs), len(histories.tokens) + 1)[1:]
            for logs in (table.log_probability, log_probability(small, table.tokens[:, 1:]))
        )
        histories.backoff[:] = np.log((1 - here).clip(1e-6) / (1 - below).clip(1e-6))
    return small


def halved(value: Any, name: str = "") -> Any:
    """The large tables in 16 bits. Loading widens them again."""
    if isinstance(value, dict) and name != "lexicon":
        return {key: halved(v, name if key == "_array_" else str(key)) for key, v in value.items()}
    return value.half() if torch.is_tensor(value) and name.endswith(HALVED) else value


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint")
    parser.add_argument("arpa")
    parser.add_argument("--entries", type=int, default=900_000, help="beyond the 1-grams")
    parser.add_argument("--out", type=Path, default=checkpoint.SHIPPED["english"])
    options = parser.parse_args()
    trained, (words, tables) = seqmodels.load(options.checkpoint), read_tables(options.arpa)
    ngram = NGram.from_tables(words, pruned(tables, options.entries))
    recogniser = trained.with_grammar(language_model=ngram, **FOR_LARGE.settings())
    recogniser.history = {"inherited": list(dict.fromkeys(trained.history["stages"]))}
    for mixture in recogniser.modules():
        if isinstance(mixture, GaussianMixture):  # free slots then take no room
            mixture.means.data[~mixture.live] = mixture.log_variances.data[~mixture.live] = 0
    with tempfile.TemporaryDirectory() as folder:
        recogniser.save(plain := Path(folder, "plain.ckpt"))
        torch.save(halved(checkpoint.read(plain)), plain)
        with zipfile.ZipFile(plain) as source, zipfile.ZipFile(options.out, "w") as target:
            for name in source.namelist():
                target.writestr(zipfile.ZipInfo(name), source.read(name), zipfile.ZIP_DEFLATED, 9)
    size = options.out.stat().st_size
    print(f"{options.out}: {size / 1e6:.1f} MB, with {ngram}")
    if size > MAX_BYTES:
        sys.exit(f"Check failed: the file is over {MAX_BYTES / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
