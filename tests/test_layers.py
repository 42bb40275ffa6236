"""Imports flow one way, and names stay behind their interfaces, as docs/code.md says."""

import ast
from importlib.util import resolve_name

import pytest
from helpers import ROOT

from torchbsvd.engines.table import ENGINES
from torchbsvd.families import FAMILIES

PACKAGE = ROOT / "torchbsvd"
FLOORS = [
    ["checks", "diagnostics", "numerics", "optional"],
    ["data"],
    ["families"],
    ["engines"],
    ["runtime"],
    ["results"],
    ["monitoring", "ranking"],
    ["api"],
    ["lightning", "plots", "sklearn"],
    ["report"],
    ["cli"],
    ["__init__", "__main__"],
]
LEVEL = {name: level for level, names in enumerate(FLOORS) for name in names} | {"__version__": -1}
SOURCES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text())
    for path in PACKAGE.rglob("*.py")
}
NAMING = ["engines.choose", "engines.examples", "engines.plain_call"]
READERS = ("data.conversion", "data.networks", "data.files.")


def imports():
    """Pairs of a module and a name that it imports from the package."""
    for module, tree in SOURCES.items():
        for node in ast.walk(tree):
            names = (
                [alias.name for alias in node.names]
                if isinstance(node, ast.Import | ast.ImportFrom)
                else []
            )
            if isinstance(node, ast.ImportFrom):
                folder = f"torchbsvd.{module}".rpartition(".")[0]
                origin = resolve_name("." * node.level + (node.module or ""), folder)
                names = [f"{origin}.{name}" for name in names]
            for name in names:
                if name.startswith("torchbsvd."):
                    yield module, name.removeprefix("torchbsvd.")


def modules_that_spell(words):
    return {
        module
        for module, tree in SOURCES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Constant) and node.value in words
    }


def outside(modules, *homes):
    return sorted(module for module in modules if not module.startswith(homes))


def test_no_floor_imports_from_its_own_level_or_above():
    floors = {(module.split(".")[0], name.split(".")[0]) for module, name in imports()}
    assert ("api", "runtime") in floors
    assert [
        (own, other) for own, other in floors if own != other and LEVEL[other] >= LEVEL[own]
    ] == []


@pytest.mark.parametrize("engine", ENGINES)
def test_only_the_table_imports_an_engine(engine):
    users = {module for module, name in imports() if name.startswith(f"engines.{engine}.")}
    assert outside(users, f"engines.{engine}.") == ["engines.table"]


def test_only_the_choice_and_the_table_name_an_engine():
    assert sorted(modules_that_spell(ENGINES)) == [*NAMING, "engines.table", "runtime.migrations"]


def test_only_the_choice_and_the_readers_name_a_family():
    assert outside(modules_that_spell(FAMILIES), "families.", *READERS) == NAMING
    general = "family", "theta", "likelihood", "reciprocity", "family_of", "FAMILIES"
    general += "mixed", "MIXED", "MEASUREMENTS", "COLUMN_FAMILIES"
    users = {
        module
        for module, name in imports()
        if name.startswith("families.") and name.split(".")[1] not in general
    }
    assert outside(users, "families.") == []


def test_no_move_or_kernel_names_a_term():
    terms = {"layer_intercepts", "layer_weights", "step_effects", "node_slopes", "cell_slopes"}
    users = modules_that_spell(terms)
    assert "engines.factor.model.assembly" in users
    rooms = [f"engines.factor.{x}." for x in ("moves", "cells", "cpu", "cuda")]
    assert outside(users, *rooms) == sorted(users)


def test_no_private_part_of_numba_is_used_nor_of_torch_in_the_factor_engine():
    used = {
        name
        for module, tree in SOURCES.items()
        if module.startswith("engines.factor.")
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute | ast.ImportFrom)
        for name in (
            [ast.unparse(node)]
            if isinstance(node, ast.Attribute)
            else [f"{node.module}.{x.name}" for x in node.names]
        )
        if name.startswith(("numba.", "torch."))
    }
    # numba documents its events, although they are in its core.
    assert {x for x in used if "._" in x or ".core" in x} == {"numba.core.event"}


def test_no_tensor_is_made_on_torchs_default_device():
    factories = {"zeros", "ones", "empty", "full", "arange", "tensor", "as_tensor", "linspace"}
    factories |= {"eye", "rand", "randn", "randperm", "randint"}
    calls = [
        (module, node)
        for module, tree in SOURCES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call)
        and ast.unparse(node.func) in {f"torch.{x}" for x in factories}
    ]
    assert len(calls) > 50
    assert [(m, x.lineno) for m, x in calls if "device" not in [k.arg for k in x.keywords]] == []
