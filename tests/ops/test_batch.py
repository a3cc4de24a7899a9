import pickle

import pytest
import torch

from seqmodels.base.errors import SeqmodelsError
from seqmodels.ops.batch import GraphBatch
from tests.ops.problems import chain, graph_of


def test_a_repeated_graph_is_stored_once():
    long, short = chain(5), chain(2)
    batch = GraphBatch.of([long, short, long, long])
    assert len(batch) == 4 and len(batch.source) == long.n_arcs + short.n_arcs


def test_active_columns_are_those_of_each_sequences_arcs_after_pickling():
    other = graph_of([(0, 0, 3)], [0], [0])
    batch = pickle.loads(pickle.dumps(GraphBatch.of([other, chain(2), other])))
    expected = torch.tensor([[0, 0, 0, 1, 0], [1, 1, 0, 0, 0], [0, 0, 0, 1, 0]]).bool()
    assert batch.active_columns(5).equal(expected)


@pytest.mark.parametrize(
    "arc, final, message",
    [
        ((0, 2, 0), [0, 0], "2 states has an arc whose destination is 2"),
        ((0, 0, -1), [0, 0], "column is -1"),
        ((0, 0, 0), [0], "`final`"),
    ],
)
def test_an_index_outside_the_graph_is_refused(arc, final, message):
    with pytest.raises(SeqmodelsError, match=message):
        GraphBatch.of([chain(4), graph_of([arc], [0, 0], final)])
