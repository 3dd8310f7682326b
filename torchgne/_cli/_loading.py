"""The game that a command line names."""

import importlib.machinery
import importlib.util
import sys
from pathlib import Path

from .. import PseudoGame, games


def load_game(spec: str) -> PseudoGame:
    if spec.lower().endswith(".nfg"):
        return games.NormalForm.from_nfg(spec)
    if spec.lower().endswith(".efg"):
        return games.SequenceForm.from_efg(spec)
    file, _, factory = spec.rpartition(":")
    if spec.lower().endswith(".py"):
        raise ValueError(f"name the function that returns the game, as in {spec}:make_game")
    if not file:
        return games.load(spec)
    path = Path(file).expanduser().resolve()
    loader = importlib.machinery.SourceFileLoader("_torchgne_user_game", str(path))
    found = importlib.util.spec_from_loader(loader.name, loader)
    if not path.is_file() or found is None:
        raise ValueError(f"there is no Python file {file!r}")
    if b"\0" in path.read_bytes():
        raise ValueError(f"{file!r} is not text that Python can read: save it as UTF-8")
    module = sys.modules[found.name] = importlib.util.module_from_spec(found)
    # As for a script, the file may import its neighbours.
    sys.path.insert(0, str(path.parent))
    loader.exec_module(module)
    if not hasattr(module, factory):
        raise ValueError(f"{file} defines no {factory!r}")
    made = getattr(module, factory)
    game = made() if callable(made) and not isinstance(made, PseudoGame) else made
    if not isinstance(game, PseudoGame):
        raise ValueError(f"{spec} must give a PseudoGame, but gave {type(game).__name__}")
    return game
