"""The description of large containers of plain values."""

import pytest

from seqmodels.base.serialisation import MANY_ITEMS, build, describe

NAMES = [f'w{n} "é\n\udc80' for n in range(MANY_ITEMS)]


@pytest.mark.parametrize(
    "value, as_json",
    [
        (tuple(NAMES), True),
        (dict.fromkeys(NAMES, (("A", "B"), ())), True),
        ({(name, (1, 2)): -float("inf") for name in NAMES}, True),
        ({name: [1, (2,)] for name in NAMES}, False),
        ((*NAMES, None), False),
    ],
)
def test_large_containers_are_rebuilt_with_their_types(value, as_json):
    assert ("_json_" in describe(value)) == as_json
    assert repr(build(describe(value))) == repr(value)
