"""What the package promises: its names, its layers, and a wheel that works."""

import ast
import enum
import inspect
import os
import shutil
import subprocess
import sys
import zipfile

import torchgne as tg
from tests.support.games import ROOT

LAYERS = [
    {"_errors", "_core"},
    {"_analysis"},
    {"_lowered"},
    {"_compiled"},
    {"constraints", "_algorithms", "_certify"},
    {"games"},
    {"measures", "optim"},
    {"_driver"},
    {"training", "_methods"},
    {"_solve"},
    {"_model", "_check", "plot", "distributed"},
    {"_leader"},
    {"__init__"},
    {"_cli"},
    {"__main__"},
]


def signature(function):
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return str(inspect.Signature(bare))


def describe(name, value):
    if inspect.isfunction(value):
        yield name + signature(value)
    elif inspect.isclass(value) and issubclass(value, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in value)
    elif inspect.isclass(value):
        own = [base for base in value.__mro__ if base.__module__.startswith("torchgne")]
        yield name + (signature(value.__init__) if any("__init__" in vars(base) for base in own) else "")
        # A public base class lists its members itself.
        inherited = {member for base in own[1:] if base.__name__ in public_names() for member in dir(base)}
        for member in {member for base in own for member in vars(base)} - inherited:
            if not member.startswith("_"):
                found = getattr(value, member)
                yield f"{name}.{member}" + (signature(found) if inspect.isroutine(found) else "")
    else:
        yield name


def modules():
    return (tg, tg.constraints, tg.games, tg.measures, tg.optim, tg.training, tg.plot, tg.distributed)


def public_names():
    return {name for module in modules() for name in module.__all__}


def public_api():
    lines, seen = [], []
    for module in modules():
        for name in module.__all__:
            value, full = getattr(module, name), f"{module.__name__}.{name}"
            lines += [full] if value in seen else describe(full, value)
            seen.append(value)
    return sorted(set(lines))


def test_public_names_and_signatures_are_pinned():
    assert public_api() == (ROOT / "tests/data/public_api.txt").read_text().splitlines()


def test_imports_run_one_way():
    level = {name: index for index, names in enumerate(LAYERS) for name in names}
    for file in (ROOT / "torchgne").rglob("*.py"):
        parts = file.relative_to(ROOT / "torchgne").with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for name in [node.module.split(".")[0]] if node.module else [alias.name for alias in node.names]:
                    assert level.get(name, level["__init__"]) <= level[parts[0]], f"{file} imports {name}"


def test_a_built_wheel_solves_from_another_folder(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "torchgne", source / "torchgne", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation"], cwd=source, check=True, capture_output=True
    )
    zipfile.ZipFile(next(source.glob("dist/*.whl"))).extractall(tmp_path / "site")
    assert (tmp_path / "site/torchgne/py.typed").exists()
    command = [sys.executable, "-m", "torchgne", "solve", "river-basin"]
    output = subprocess.check_output(
        command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path / "site")}, text=True
    )
    assert "21.1448, 16.0279, 2.72596" in output
