"""Pickles one of each public thing with the installed torchgne, for the tests of later releases to open.

    python scripts/store_release.py tests/data/release-<commit>

Run it once, on the release's own code. Beside each object it stores what that object gave.
"""

import pickle
import sys
from pathlib import Path

import torch

import torchgne as tg

sys.path.append(str(Path(__file__).resolve().parents[1]))
from tests.support import stored  # noqa: E402


def games() -> dict:
    """Each as it was built, and again after a solve has filled its caches."""
    found = {}
    for (name, fresh), used in zip(stored.games().items(), stored.games().values()):
        with torch.no_grad():
            solution = tg.solve(used)
            point = used.init_profile().detach()
            found[name] = {
                "fresh": fresh,
                "used": used,
                "state_dict": used.state_dict(),
                "point": point,
                "utilities": used(point),
                "constraints": used.constraints(point),
                "solution": solution,
                "status": str(solution.status),
            }
    return found


def stepped(optimizer: tg.optim.GameOptimizer) -> dict:
    """The optimizer after three steps, and where two more take it."""
    for _ in range(3):
        optimizer.step()
    found = {"pickle": pickle.dumps(optimizer), "profile": optimizer.profile, "state_dict": optimizer.state_dict()}
    for _ in range(2):
        optimizer.step()
    return found | {"later": optimizer.profile}


def optimizers() -> dict:
    river, neural = tg.games.RiverBasin(), stored.module_game()
    found = {name: stepped(getattr(tg.optim, name)([river.init_profile()], river)) for name in stored.OPTIMIZERS}
    found["GameOptimizer"] = stepped(stored.Descent([river.init_profile()], river, lr=2.0))
    found["ModuleGame"] = stepped(tg.optim.Extragradient(neural.parameters(), neural, lr=0.05))
    return found


def others() -> dict:
    river = tg.games.RiverBasin()
    layer = tg.EquilibriumLayer(stored.firms)
    layer(torch.tensor([1.0, 2.0], dtype=torch.float64))
    controller = tg.RecedingHorizon(stored.games()["DynamicGame"])
    inputs = controller([0.0])
    return {
        "constraints": stored.constraints(),
        "EquilibriumLayer": layer,
        "RecedingHorizon": (controller, inputs),
        "Certificate": tg.certify(river, [1.0, 2.0, 3.0]),
        "CheckReport": tg.check(river),
        "equilibria": tg.equilibria(tg.games.NormalForm.bimatrix([[2, 0], [0, 1]], [[1, 0], [0, 2]])),
    }


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True)
    for make in (games, optimizers, others):
        torch.manual_seed(0)
        (folder / f"{make.__name__}.pkl").write_bytes(pickle.dumps(make()))
