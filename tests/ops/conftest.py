"""The back ends to test. With a GPU, or in Triton's interpreter, more of them run."""

import numpy as np
import pytest
import torch

from seqmodels.ops.backends import use_backend
from tests.ops.problems import INTERPRETED

GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
ENGINES = [
    "cpu",
    "tensor",
    *(["triton"] if INTERPRETED else []),
    pytest.param("tensor-cuda", marks=GPU),
    pytest.param("triton-cuda", marks=GPU),
]


@pytest.fixture(params=ENGINES)
def device(request):
    backend, _, device = request.param.partition("-")
    with use_backend(backend):
        yield device or "cpu"


@pytest.fixture
def random():
    return np.random.default_rng(0)
