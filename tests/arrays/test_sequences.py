import numpy as np
import pandas as pd
import pytest
import torch

from seqmodels.arrays.input.sequences import as_sequences
from seqmodels.base.errors import SeqmodelsError

VALUES = np.array([3, 1, 4, 1, 5])
ONE_SEQUENCE = {
    "integers": VALUES,
    "column": VALUES[:, None].astype(float),
    "list": VALUES.tolist(),
    "list of lists": VALUES[:, None].tolist(),
    "read-only": np.broadcast_to(VALUES.astype(float), (5,)),
    "reversed": np.array([5.0, 1, 4, 1, 3])[::-1],
    "big-endian": VALUES.astype(">f8"),
    "tensor": torch.tensor(VALUES),
    "series": pd.Series(VALUES, dtype="Int64"),
    "frame": pd.DataFrame({"a": VALUES}),
}
TWO_SEQUENCES = {
    "arrays": ([VALUES[:3], VALUES[3:]], None),
    "ragged lists": ([[3, 1, 4], [1, 5]], None),
    "nested lists": ([[[3], [1], [4]], [[1], [5]]], None),
    "frames": ([pd.DataFrame(VALUES[:3]), pd.DataFrame(VALUES[3:])], None),
    "objects": (np.array([VALUES[:3], VALUES[3:]], object), None),
    "joined": (VALUES, [3, 2]),
    "padded": (np.array([[3, 1, 4, np.inf], [1, 5, np.nan, 1e30]]), torch.tensor([3, 2])),
}


@pytest.mark.parametrize("form", ONE_SEQUENCE)
def test_every_form_of_one_sequence_gives_the_same_frames(form):
    data = as_sequences(ONE_SEQUENCE[form])
    assert data.form == "single" and data.frames.dtype == torch.float64
    assert data.frames.tolist() == VALUES[:, None].tolist()


@pytest.mark.parametrize("form", TWO_SEQUENCES)
def test_every_form_of_several_sequences_gives_the_same_batch(form):
    assert as_sequences(*TWO_SEQUENCES[form]).padded()[..., 0].tolist() == [[3, 1, 4], [1, 5, 0]]


def test_results_come_back_in_the_form_that_was_given():
    def back(form):
        return as_sequences(*TWO_SEQUENCES[form]).per_frame(torch.arange(5), -1)

    assert [part.tolist() for part in back("arrays")] == [[0, 1, 2], [3, 4]]
    assert back("padded").tolist() == [[0, 1, 2, -1], [3, 4, -1, -1]]
    assert back("joined").tolist() == [0, 1, 2, 3, 4]


def test_batches_hold_every_frame_once_within_their_size():
    data, seen = as_sequences(np.arange(60), [2, 30, 3, 9, 1, 10, 5]), []
    for places, rows, group in data.batches(20):
        assert len(group) == 1 or group.padded().numel() <= 20
        assert torch.equal(torch.cat([data.split()[place] for place in places]), data.frames[rows])
        seen += group.unpad(group.padded()).flatten().tolist()
    assert sorted(seen) == list(range(60))


@pytest.mark.parametrize(
    "gappy",
    [
        pd.DataFrame({"a": pd.array([1, None], "Int64"), "b": [1.0, 2]}),
        np.ma.masked_equal([1, 9], 9),
        [1, None],
    ],
)
def test_missing_values_of_other_libraries_become_nan(gappy):
    assert as_sequences(gappy, missing=True).frames[:, 0].isnan().tolist() == [False, True]


@pytest.mark.parametrize(
    ("data", "lengths", "message"),
    [
        (np.ones((2, 5, 1)), [5, 7], "from 1 to 5, got 7"),
        (np.ones((2, 5, 1)), [5, 0], "from 1 to 5, got 0"),
        (np.ones((2, 5, 1)), [5, 5, 5], "expected 2 lengths.*got 3"),
        (np.ones((2, 5, 1)), [5, 2.5], "whole numbers.*got 2.5"),
        (np.ones((9, 2)), [4, 4], "9 frames, got 8"),
        (np.ones((2, 2, 2, 2)), None, r"got \[2, 2, 2, 2\]"),
        ([np.ones((3, 2)), np.ones((3, 4))], None, r"\[frames, 2\], got \[3, 4\] for sequence 1"),
        ([np.ones(3), np.ones(0)], None, "sequence 1, got 0"),
        ([], None, "got 0"),
        (["a", "b"], None, "real numbers"),
        (pd.DataFrame({"day": ["Monday"], "x": [1.0]}), None, "real numbers.*Monday"),
        (np.ones(3, complex), None, "real numbers.*complex"),
        ([np.ones(2), np.array([1, np.inf])], None, "inf in sequence 1, frame 1"),
        ([1, np.nan], None, "missing values"),
    ],
)
def test_bad_input_raises_a_clear_error(data, lengths, message):
    with pytest.raises(SeqmodelsError, match=message):
        as_sequences(data, lengths)
