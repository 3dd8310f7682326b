import numpy as np
import pytest
import torch

from tests.support.games import rand
from torchgne._core.record.dependence import Dependence

SIZE = 8
INDEX = torch.tensor([3, 3, 0, 7, 1, 2, 2, 5])
SPARSE = (torch.eye(SIZE).roll(2, 0) - torch.eye(SIZE)).double().to_sparse()


def in_place(x):
    y = 2 * x
    y += x.roll(1, -1)
    return y


def through_a_view(x):
    y = torch.zeros_like(x)
    y[..., 1:] = x[..., :-1]
    return y


FOLLOWED = {
    "thresholds": lambda x: torch.where(x.roll(1, -1) > 0.5, x, 0) + (x.flip(-1) - 0.5).relu(),
    "cancelling pad": lambda x: torch.nn.functional.pad(x.diff(), (1, 0), value=-1.0),
    "indices": lambda x: x[..., INDEX].exp() + torch.zeros_like(x).index_add(-1, INDEX, x, alpha=-1),
    "pairs": lambda x: x.unflatten(-1, (4, 2)).amax(-1).repeat_interleave(2, -1),
    "softmax": lambda x: x.unflatten(-1, (2, 4)).softmax(-1).flatten(-2),
    "running": lambda x: x.float().cumsum(-1),
    "pieces": lambda x: torch.cat(x.split(4, -1)[::-1], -1),
    "sparse": lambda x: torch.sparse.mm(SPARSE, x.mT).mT,
    "blocks": lambda x: (x.unflatten(-1, (4, 2)) @ torch.tensor([[1.0, -1], [2, 1]]).to(x)).flatten(-2),
    "weighted": lambda x: (x.unflatten(-1, (4, 2)) @ torch.tensor([1.0, -1]).to(x)).repeat(1, 2),
    "mapped": torch.vmap(lambda x: x * x[0]),
    "in place": in_place,
    "view": through_a_view,
    "no rule": lambda x: x.roll(1, -1).lgamma() + x.unflatten(-1, (4, 2)).sort().values.flatten(-2),
}
LOST = {
    "branch": lambda x: x if x.sum() > 0 else x.flip(-1),
    "numpy": lambda x: torch.from_numpy(x.detach().numpy()[..., ::-1].copy()),
    "unknown": lambda x: torch.fft.fft(x).real,
}


@pytest.mark.parametrize("name", FOLLOWED)
def test_an_input_reaches_exactly_the_outputs_that_it_can_change(name):
    function, points = FOLLOWED[name], rand(200, SIZE)
    changed = [
        (function(points.index_copy(1, torch.tensor([j]), rand(200, 1))) != function(points)).any(0)
        for j in range(SIZE)
    ]
    dependence = Dependence.of(function, torch.zeros(SIZE, SIZE).double())
    assert np.array_equal(dependence.combined(np.add, np.eye(SIZE).ravel(), 0) > 0, torch.stack(changed))


def test_data_that_is_zero_for_now_still_counts():
    weights = torch.eye(SIZE).double()
    dependence = Dependence.of(lambda x: x @ weights + 0 * weights[0] * x, rand(SIZE))
    assert dependence.combined(np.add, np.eye(SIZE)[3], 0).all()


@pytest.mark.parametrize("name", LOST)
def test_what_cannot_be_followed_proves_nothing(name):
    assert Dependence.of(LOST[name], rand(2, SIZE)) is None
