"""Imports flow one way, as docs/code.md says."""

import ast

from helpers import ROOT

LAYERS = [
    ["optional", "numerics", "diagnostics"],
    ["inputs"],
    ["files", "model", "simulation", "bayes_factor"],
    ["moves"],
    ["sampling"],
    ["results"],
    ["figures"],
    ["monitoring"],
    ["driver"],
    ["posterior"],
    ["fitting", "plots"],
    ["sampler", "validation", "lightning", "sklearn", "report"],
    ["cli"],
    ["__init__", "__main__"],
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names} | {"__version__": -1}


def test_no_layer_imports_from_its_own_level_or_above():
    upward = []
    for path in (ROOT / "torchbsvd").rglob("*.py"):
        parts = path.relative_to(ROOT / "torchbsvd").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                names = (
                    [node.module.split(".")[0]]
                    if node.module
                    else [alias.name for alias in node.names]
                )
                upward += [(parts, name) for name in names if LEVEL[name] >= LEVEL[parts[0]]]
    assert upward == []
