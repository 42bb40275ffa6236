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
NAMING = ["engines.choose", "engines.examples"]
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
    assert sorted(modules_that_spell(ENGINES)) == [*NAMING, "engines.table"]


def test_only_the_choice_and_the_readers_name_a_family():
    assert outside(modules_that_spell(FAMILIES), "families.", *READERS) == NAMING
    users = {
        module
        for module, name in imports()
        if name.startswith("families.")
        and name.split(".")[1] not in ("family", "theta", "likelihood", "family_of", "FAMILIES")
    }
    assert outside(users, "families.") == []


def test_no_move_of_the_factor_engine_but_the_shear_names_a_term_or_a_prior():
    model, moves = "engines.factor.model.", "engines.factor.moves."
    users = {x for x, name in imports() if name.startswith((f"{model}terms", f"{model}priors"))}
    blocks = {
        node.args[0].value
        for tree in SOURCES.values()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "Block"
        if isinstance(node.args[0], ast.Constant)
    }
    assert {"beta", "rho", "height"} < blocks
    users |= modules_that_spell(blocks)
    users |= {
        module
        for module, tree in SOURCES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and node.attr in ("terms", "node_prior")
    }
    assert {x for x in users if x.startswith(moves)} == {f"{moves}shear"}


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
