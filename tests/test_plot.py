import matplotlib.pyplot as plt
import numpy as np
import pytest

import torchgne as tg
from tests.support.board import Board
from tests.support.driving import Linear
from tests.support.games import Market, close, rand, start, unconverged

pytestmark = unconverged
AWKWARD = r"_cost $\oops{ in $"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_a_portrait_draws_the_path_on_the_given_axes():
    ax, path = plt.subplots()[1], [[0, 0], [0.5, 0.2], [0.75, 0.25]]
    assert tg.plot.phase_portrait(tg.games.load("A.11"), {AWKWARD: path}, resolution=9, ax=ax) is ax
    close(ax.lines[0].get_xydata(), path)
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().get_texts()][:2] == [
        "infeasible",
        AWKWARD.replace("$", r"\$"),
    ]
    with pytest.raises(ValueError, match="two variables"):
        tg.plot.phase_portrait(Market(rand(3)))


@pytest.mark.parametrize(("by", "key"), [("step", "step"), ("gradients", "gradient_evaluations"), ("time", "seconds")])
def test_a_convergence_curve_is_the_median_in_a_band(by, key):
    game = Market(rand(9, 3))
    trainer = tg.Trainer(tg.optim.EDA([a := start(game)], game, lr=0.02))
    first = tg.exploitability(game, a.detach(), "ve").numpy()
    trainer.fit(20)
    ax = tg.plot.convergence({"EDA": trainer.history}, by=by)
    close(ax.lines[0].get_xdata(), [entry[key] for entry in trainer.history])
    close(ax.lines[0].get_ydata()[0], np.median(first))
    close(ax.collections[0].get_paths()[0].vertices[:, 1].max(), np.quantile(first, 0.75))
    assert ax.get_yscale() == "log" and ax.get_ylabel() == "VE exploitability"


def test_regret_bars_and_logging_a_figure(tmp_path):
    game = tg.games.load("A.11")
    ax = tg.plot.regrets(game, [0, 0.25], names=[AWKWARD, "b"])
    close([bar.get_height() for bar in ax.patches], [15 / 16, 1 / 16])
    callback = [lambda trainer, metrics: trainer.log_figure("regrets", ax)]
    trainer = tg.Trainer(tg.optim.EDA([start(game)], game), log_dir=tmp_path, callbacks=callback)
    trainer.fit(10)
    trainer.log_figure("after", ax.figure)
    log = Board(tmp_path)
    assert log.steps("regrets") == [0, 10] and len(log.steps("after")) == 1


def test_trajectories_are_drawn_in_the_plane_or_against_time():
    game = Linear(4)
    a = rand(24)
    states = game.states(a)
    paths = tg.plot.trajectories(game, a, [(0, 1), (4, 2)], names=["$x^", "_second"])
    paths.figure.canvas.draw()
    close(paths.lines[2].get_xydata(), states[:, [4, 2]])
    assert len(paths.get_legend().get_texts()) == 2
    close(tg.plot.trajectories(game, a).lines[5].get_ydata(), states[:, 5])
    with pytest.raises(ValueError, match="positions"):
        tg.plot.trajectories(game, a, [(0, 6)])
    with pytest.raises(ValueError, match="one instance"):
        tg.plot.trajectories(game, rand(2, 24))
    plt.close("all")
