import pytest

import seqmodels
from tests.runs import run


@pytest.fixture(scope="session")
def by_phones(tmp_path_factory):
    """Tied triphones with speaker adaptation, trained on strings of synthetic digits."""
    out = tmp_path_factory.mktemp("phones")
    corpus = ("data.n_speakers=8", "data.repeats=2", "data.max_words=3")
    run(out, "model=hmm", "model.units=phones", *corpus)
    return seqmodels.load(out / "model.ckpt")
