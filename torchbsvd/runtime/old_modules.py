"""Pickles that hold the classes of an earlier release, or name their modules.

Their modules are gone. Stand-ins collect the attributes, from which `migrations.py` rebuilds a run.
This file loads with the package, so it imports nothing heavy.
"""

import re
import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace
from typing import Any

_GONE = re.compile(
    r"torchbsvd\.((inputs|files|model|moves|sampling)(\.\w+)?|results\.(record|signal)"
    r"|engines\.options|bayes_factor|fitting|posterior|sampler|simulation|validation)"
)


class StandIn(SimpleNamespace):
    """Any class that was not public."""


class _Importer:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader, is_package=True) if _GONE.fullmatch(name) else None

    def create_module(self, spec: ModuleSpec) -> None: ...

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _old_name


def _old_name(name: str) -> Any:
    package = import_module("torchbsvd")
    if name in package.__all__:
        return getattr(package, name)
    if name[0].isupper():
        return StandIn
    raise AttributeError(f"torchbsvd has no public name {name!r}")


def install() -> None:
    sys.meta_path.append(_Importer())
