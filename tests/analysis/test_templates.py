"""Templates, which hold for any data: their compiled values, and the concavity that is proved of them."""

import numpy as np
import pytest
import torch

from tests.analysis.test_rules import FUNCTIONS
from tests.support.expressions import uniform_claims
from tests.support.games import close, rand, tensor
from torchgne._compiled.expressions import expression
from torchgne._compiled.library import Kernel, casadi
from torchgne._core.record.recording import Lost
from torchgne._core.record.template import template_of
from torchgne._core.record.trace import Trace


def compiled(function, shape):
    trace = Trace.of(function, [shape])
    template, places = template_of(trace, 1e7)
    x, data = casadi().SX.sym("x", shape[-1]), casadi().SX.sym("data", template.parameters)
    values = expression(template, x, data)
    return Kernel("f", [x, data], [values, casadi().jacobian(values, x)]), places, trace


# These detach their argument, or take `xlogy` of a tensor and the argument.
@pytest.mark.parametrize("name", sorted(set(FUNCTIONS) - {"division", "entropy"}))
def test_each_rule_compiles_to_torchs_values_and_slopes(name):
    def function(x):
        return FUNCTIONS[name](x[0]).flatten()[None] + 0 * x.sum()

    kernel, places, trace = compiled(function, (1, 3))
    for x in (tensor([[0.7, 1.3, 2.1]]), tensor([[2.6, 0.2, 0.9]]), tensor([[-1.7, 0.4, -0.3]])):
        values, slopes = kernel(1, x.numpy(), trace.values()[places])
        expected = function(x).numpy()
        defined = np.isfinite(expected[0])
        np.testing.assert_allclose(values[:, defined], expected[:, defined], rtol=1e-6, atol=1e-12)
        if defined.all():
            close(slopes.reshape(-1, 3), torch.autograd.functional.jacobian(function, x)[0, :, 0], 1e-6)


def test_each_lane_reads_its_own_data_and_the_next_calls():
    data = {"own": rand(4, 3), "shared": rand(3, 3), "mask": rand(4, 1) > 0.5}

    def function(x):
        out = x.new_zeros(*x.shape[:-1], 2)
        out[..., 0] = torch.where(data["mask"], x ** data["own"], x @ data["shared"].T).sum(-1)
        out[..., 1] += (x * data["own"].softmax(-1)).logsumexp(-1)
        return out

    kernel, places, trace = compiled(function, (2, 4, 3))
    data |= {"own": 3 * rand(4, 3), "shared": -rand(3, 3), "mask": ~data["mask"]}
    again, x = Trace.of(function, [(2, 4, 3)]), rand(2, 4, 3)
    assert again.key == trace.key
    close(kernel(8, x.reshape(8, 3).numpy(), again.values()[places])[0], function(x).reshape(8, 2), 1e-12)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x * x.mean(0),
        lambda x: x * x.roll(1, 1),
        lambda x: x.flip(0),
        lambda x: x + (x.sum() - 50).relu(),
        lambda x: x.gather(-1, torch.tensor([[0], [1], [0], [2]]).expand(2, 4, 1)),
    ],
)
def test_lanes_that_mix_or_differ_have_no_template(function):
    with pytest.raises(Lost, match="mixes instances"):
        compiled(function, (2, 4, 3))


def test_concavity_that_is_proved_for_ranges_holds_all_over_them():
    claims = [uniform_claims(seed) for seed in range(150)]
    assert sum(proved for proved, _ in claims) >= 20
    assert [seed for seed, (_, false) in enumerate(claims) if false] == []
