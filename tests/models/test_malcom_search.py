import pytest
import torch
from torch.nn.functional import one_hot

from seqmodels.models.malcom.emission import ContinuityMap
from seqmodels.models.malcom.stream import Stream


def test_the_best_paths_implicit_gradient_matches_finite_differences():
    torch.manual_seed(0)
    map = ContinuityMap([Stream(6, 2), Stream(6, 2), Stream(4, 2)], 0.1, n_steps=60).double()
    for parameter in map.parameters():
        parameter.data.normal_()
    symbols, lengths = torch.randint(4, (2, 30, 3)), torch.tensor([30, 17])
    symbols[1, 17:], symbols[0, ::3, 1] = -1, -1
    search, probe = map.search(symbols, lengths), torch.randn(2, 30, 2).double()
    indicators = [
        one_hot(s.clamp(min=0), n) for s, n in zip(symbols.unbind(2), (6, 6, 4), strict=True)
    ]
    (search.with_gradient(search.best_paths(), indicators) * probe).sum().backward()
    for parameter in map.parameters():
        direction, ends = torch.randn_like(parameter), []
        for step in (1e-4, -2e-4):
            parameter.data += step * direction
            ends.append((map.paths(symbols, lengths) * probe).sum().item())
        parameter.data += 1e-4 * direction
        expected = (ends[0] - ends[1]) / 2e-4
        assert (parameter.grad * direction).sum().item() == pytest.approx(expected, rel=1e-3)
