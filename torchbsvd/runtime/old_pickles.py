"""Pickles that hold the classes of an earlier release, or name their modules.

Their modules are gone. Stand-ins collect the attributes, from which the saved form is rebuilt.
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


def saved_job(job: Any) -> dict[str, Any]:
    return _saved(job.problem, vars(job.settings), job.pieces)


def _saved(problem: Any, settings: dict[str, Any], pieces: list[Any]) -> dict[str, Any]:
    table = vars(problem) | {"dtype": str(problem.dtype).removeprefix("torch.")}
    parts = {"problem": table, "settings": settings, "pieces": pieces}
    return {"format": "torchbsvd.run", "version": 2} | parts


def posterior_state(old: dict[str, Any]) -> dict[str, Any]:
    if old["_whole"] is not None:
        return {"run": saved_job(old["_whole"]), "whole": True}
    record = old["_joined"]
    count, sums = record.traces["rank"].shape[2], record.sums
    if "diagonal" in sums:
        sums = sums | {"diagonal": sums["diagonal"] * count}
    kept = vars(record) | {"count": count, "sums": sums, "units": vars(record.units)}
    # Processes had a list of snapshots each.
    join = import_module("torchbsvd.numerics.trees").join
    kept["snapshots"] = [join(list(x), 1) for x in zip(*record.snapshot_groups[0], strict=False)]
    settings = dict.fromkeys(("chains", "warmup", "draws", "seed", "snapshots", "compile"), 0)
    return {"run": _saved(record.problem, settings, [{"start": 0, "record": kept}]), "whole": False}


def sampler_state(old: dict[str, Any]) -> dict[str, Any]:
    """`pending` holds the draws that were not yet traces."""
    job, chains, recorder = old["_job"], old["_run"].chains, old["_run"].recorder
    sampler = {name: getattr(chains, name) for name in ("scans", "usual_rank")}
    sampler |= {"state": vars(chains.state), "tuning": vars(chains.tuning)}
    sampler |= {"random": chains.rng.generator.get_state(), "random_device": chains.rng.device.type}
    record = {k: vars(recorder)[k] for k in ("count", "stride", "failed", "snapshots", "sums")}
    record["traces"] = import_module("torchbsvd.numerics.trees").join(recorder.chunks, 2)
    piece = job.pieces[0] | {"sampler": sampler, "record": record}
    pending = [{name: x for name, x in draw.items() if x.numel()} for draw in recorder.pending]
    return {"run": _saved(job.problem, vars(job.settings), [piece]), "pending": pending}
