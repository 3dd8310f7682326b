"""Compares a game's compiled functions with the user's own code, before they are first used."""

import numpy as np

from .._core import autodiff
from .._core.arrays import flat, generic
from .._core.tensors import WIDE
from .._lowered.equilibrium import stationarity
from .model import Model

# The share of the largest entry by which the two may differ. The user's code may round a part to float32.
_AGREEMENT = 1e-5
# The instances that are compared. All have the same template.
_INSTANCES = 3


def require_agreement(model: Model) -> None:
    """The slopes, with a price on every row, and the rows' values, at two probes."""
    game, form = model.game, model.form
    if all(program.known.compared for program in game.source.programs.values()):
        return
    index = np.unique(np.linspace(0, model.count - 1, _INSTANCES).astype(np.int64))
    y = generic(len(form.linear))
    general = form.felt is not None
    with autodiff.no_graph(), np.errstate(all="ignore"):
        for probe in game.probes(2).to(WIDE):
            table = probe.new_tensor(y * form.binds.T if general else y)
            own = {
                "slopes": stationarity(game, probe, table.expand(*game.batch_shape, *table.shape), general),
                "constraints": game.constraints(WIDE).region.values(probe),
            }
            found = model.linearised(flat(probe, 1, game.batch_shape)[index], np.tile(y, (len(index), 1)), index)
            for (name, values), compiled in zip(own.items(), (found.slopes, found.values)):
                expected = flat(values, 1, game.batch_shape)[index]
                errors = np.nan_to_num(np.abs(compiled - expected), posinf=0)
                if (errors > _AGREEMENT * np.nan_to_num(np.abs(expected), posinf=0).max(initial=0)).any():
                    raise ValueError(
                        f"game cannot be compiled, as its compiled {name} differ from its own by {errors.max():.3g} at "
                        "a probe. Its code may depend on the shape of its argument, or lose most of its digits. Use "
                        "tg.solve."
                    )
    for program in game.source.programs.values():
        program.known.compared = True
