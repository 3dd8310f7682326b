"""Labelled data in, and tables out."""

import importlib
import sys

import numpy as np
import pandas as pd
import pytest
import torch

import torchgne as tg
from tests.support.games import ROOT, close, tensor
from tests.support.power import peer_data

PLANTS, HOURS = pd.Index(["coal", "gas", "wind"], name="plant"), pd.RangeIndex(2, name="hour")
TABLE = pd.DataFrame([[1.0, 2], [3, 4], [5, 6]], PLANTS, HOURS)
FORMS = {
    "a table": TABLE.iloc[::-1, ::-1],
    "its transpose": TABLE.T,
    "no names": TABLE.iloc[[1, 2, 0]].rename_axis(index=None, columns=None).T,
    "a long Series": TABLE.stack().swaplevel().iloc[[3, 0, 5, 1, 4, 2]],
    "further rows": pd.concat([TABLE.rename({"gas": "oil"}).iloc[1:2], TABLE]),
    "a dict": TABLE.stack().iloc[::-1].to_dict(),
}


@pytest.mark.parametrize("form", FORMS)
def test_data_is_aligned_by_its_labels(form):
    assert tg.Model().data("x", FORMS[form], index=[PLANTS, HOURS]).tolist() == TABLE.to_numpy().tolist()


def test_one_axis_is_repeated_along_the_others_and_gaps_may_be_filled():
    model = tg.Model()
    assert model.data("x", TABLE[1].iloc[::-1], index=[PLANTS, HOURS]).tolist() == [[2, 2], [4, 4], [6, 6]]
    assert model.data("y", TABLE[0].iloc[::-1]).tolist() == [1, 3, 5]
    assert model.data("z", {"gas": 7}, index=PLANTS, fill=0).tolist() == [0, 7, 0]


def test_data_takes_the_order_of_the_variable_with_its_axes():
    model = tg.Model()
    model.variable("x", index={"from": ["n", "s"], "to": ["n", "s"]}, owner="one")
    costs = pd.Series([0, 1, 5, 0], pd.MultiIndex.from_product([["n", "s"]] * 2, names=["from", "to"]))
    assert model.data("costs", costs.unstack().T).tolist() == [[0, 1], [5, 0]]
    arcs = costs.index[1:3]
    assert model.data("by_arc", costs.swaplevel(), index=arcs).tolist() == [1, 5]
    assert model.data("by_end", pd.Series([1, 2], pd.Index(["n", "s"], name="to")), index=arcs).tolist() == [2, 1]
    with pytest.raises(ValueError, match="axes of data 'own' in another order"):
        model.data("plants", 0, index=PLANTS), model.data("hours", 0, index=HOURS), model.data("own", TABLE.T)
        model.variable("y", index=[PLANTS, HOURS], owner="one")
    with pytest.raises(ValueError, match="has the label 'gaz'"):
        model.data("typo", {"gaz": 7, "coal": 1}, index=PLANTS, fill=0)


def test_lines_between_nodes_are_one_axis():
    lines = pd.MultiIndex.from_tuples([("a", "b"), ("b", "c")], names=["from", "to"])
    limits = pd.DataFrame([[1, 2], [3, 4]], lines, HOURS).stack().reorder_levels([2, 1, 0]).iloc[::-1]
    model = tg.Model()
    model.variable("flow", index=[lines, HOURS], owner="grid", upper=limits)
    model.utility("grid", lambda v: v.flow.sum((-1, -2)))
    assert model.solve().table("flow").to_dict() == {
        ("a", "b", 0): 1,
        ("a", "b", 1): 2,
        ("b", "c", 0): 3,
        ("b", "c", 1): 4,
    }


REFUSED = {
    r"no value for \[wind\]": (TABLE[0].iloc[:2], [PLANTS, HOURS]),
    r"several values for \[gas\]": (TABLE[0].iloc[[0, 1, 1, 2]], PLANTS),
    r"NaN, at \[gas, 1\]": (TABLE.where(TABLE != 4), [PLANTS, HOURS]),
    "fit no axis": (pd.Series([1, 2, 3]), [PLANTS, HOURS]),
    "fit several axes": (pd.Series([1, 2]), {"hour": range(2), "node": range(2)}),
    "never taken by position": (TABLE[0], None),
    "must hold numbers": (pd.Series(["x", "y", "z"], PLANTS), PLANTS),
}


@pytest.mark.parametrize("text", REFUSED)
def test_what_cannot_be_aligned_is_refused(text):
    with pytest.raises((ValueError, TypeError), match=text):
        tg.Model().data("x", REFUSED[text][0], index=REFUSED[text][1])


def test_labels_need_an_index():
    with pytest.raises(ValueError, match="since there is no index"):
        tg.Model().variable("x", shape=3, owner="one", upper=TABLE[0])


@pytest.mark.parametrize("term", [lambda x: x * TABLE[0], lambda x: TABLE[0] * x, lambda x: x @ TABLE])
def test_pandas_inside_a_function_is_refused(term):
    model = tg.Model()
    model.variable("x", index=PLANTS, owner="one")
    model.utility("one", lambda v: term(v.x).sum())
    with pytest.raises(TypeError, match="utility of 'one' uses a pandas object"):
        model.game()


def test_a_sweep_is_one_more_level(monkeypatch):
    model = tg.Model(batch={"scale": [1, 2]})
    owners = pd.Series({"wind": "green", "coal": "brown", "gas": "brown"})
    model.variable("x", index=[PLANTS, HOURS], owner=owners)
    model.data("target", pd.concat({2: 2 * TABLE, 1: TABLE}, names=["scale"]))
    model.utility(["green", "brown"], lambda v: -(v.x - v.target).square().sum((-1, -2))[..., None] * tensor([1, 1]))
    model.inequality("cap", lambda v: 9 - v.x[..., 2, :], index=HOURS)
    result = model.solve()
    assert result.table("x").index.names == ["scale", "plant", "hour"]
    close(result.table("x")[2].unstack().to_numpy(copy=True), np.minimum(2 * TABLE.to_numpy(), 9))
    close(result.table("cap")[2].tolist(), [2, 6])
    assert result.table("cap", "binding").to_dict() == {(1, 0): False, (1, 1): False, (2, 0): True, (2, 1): True}
    close(result.table("utilities")[2, "green"], -10)
    close(result.table(lambda v: v.x.sum(-1), index=PLANTS)[1, "gas"], 7)
    assert model.solve(starts=2).table("cap").index.names == ["start", "scale", "hour"]
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"torchgne\[pandas\]"):
        result.table("x")


@pytest.fixture
def example(monkeypatch):
    for folder in ("scripts", "scripts/examples"):
        monkeypatch.syspath_prepend(ROOT / folder)
    return importlib.import_module("power_market")


def test_the_power_market_matches_cvxpy(example):
    result = example.power_market(example.choke_prices(24), 12_000, 20).solve()
    exact = importlib.import_module("peers").power_potential(24, 12_000, 20, peer_data(24), tol_gap_rel=1e-13)()
    close(result.evaluate(example.nodal_prices), exact, 1e-5)
    close(result.evaluate(example.emissions), 12_000)
    assert result.solution.proved and result["permit"] > 0
    assert result.unique["permit"] and result.unique["output"].all() and not result.unique["level"].all()


def test_its_emissions_have_their_slope_in_the_tax(example):
    tax = tensor([90, 90.001, 89.999, 20]).requires_grad_()
    result = example.power_market(example.choke_prices(12), 6000, tax).solve()
    emissions = result.evaluate(example.emissions)
    (slopes,) = torch.autograd.grad(emissions.sum(), tax, retain_graph=True)
    assert slopes[0] < -10
    close(slopes[[0, 3]], [(emissions[1] - emissions[2]).item() / 0.002, 0], 1e-5)
    close(torch.autograd.grad(result["permit"][3], tax)[0][3], -1)


def test_a_tax_replaces_the_permit_price_one_for_one(example, tmp_path):
    sweep = example.main(str(tmp_path / "sweep.png"), 6, 30)
    binding = sweep[sweep.permit > 0]
    assert 2 <= len(binding) < len(sweep) and np.ptp(binding.permit + binding.index) < 1e-8
