import pytest

import torchgne as tg
from tests.support.games import REFERENCE, Market, functional, rand, tensor
from torchgne import constraints as C

BOX = C.Box(-1, 1)


class Mixed(Market):
    def utilities(self, a):
        return a * (12 - a.sum())


@pytest.mark.parametrize("name", [*REFERENCE, "zero-sum", "norm-minimization", "charging"])
def test_sound_games_pass(name):
    report = tg.check(tg.games.load(name))
    assert report.ok and str(report).startswith("No problems found")


@pytest.mark.parametrize(
    ("game", "words"),
    [
        (functional([1, 2], lambda a: a), "one value per player"),
        (Mixed(rand(3)), "does not broadcast"),
        (functional([1], lambda a: a.missing), "AttributeError"),
        (functional([1], lambda a: a.detach()), "gradients: utilities (of player 0) is detached"),
        (functional([1], lambda a: -a * a.detach(), BOX), "disagrees with finite differences"),
        (functional([1], lambda a: a.log(), BOX), "NaN or inf"),
        (
            functional([1], lambda a: a, BOX, C.LinearInequality([1], [[0], [-2]])),
            "empty in 1 of 2 instances",
        ),
        (functional([1, 1], lambda a: a * a * tensor([-1, 1]), BOX), "player 1 is not concave"),
        (
            functional([1, 1], lambda a: -a * a, C.Inequality(lambda a: a.square().sum(-1) - 1)),
            "g is not concave",
        ),
    ],
)
def test_problems_are_told_in_plain_words(game, words):
    report = tg.check(game)
    assert not report and words in "".join(report.problems)


def test_notes_do_not_fail_a_game():
    assert "not monotone" in str(tg.check(tg.games.load("A.3")))
    assert not tg.check(tg.games.RiverBasin()).notes
    report = tg.check(functional([1, 1], lambda a: [-(a[0] ** 2), a[0]], BOX))
    assert report.ok and "vectorised" in str(report) and "player 1 ignores their own action" in str(report)
