"""From every saved form that a release has written to the present one.

Nothing else knows of the older ones. Each step takes and gives plain values, and none ever changes.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbsvd.numerics.trees import join

Plain = dict[str, Any]

_DATA = ("values", "size", "within", "held_cells", "held_values", "batched", "rows", "columns")


def migrated(saved: Plain) -> Plain:
    """A saved run, of any format up to the present one."""
    if saved["version"] < 3:
        saved = _to_format_3(saved)
    if saved["version"] < 4:
        saved = _to_format_4(saved)
    name, version = saved["engine"]["name"], saved["engine"]["version"]
    pieces = saved["pieces"]
    while (step := _ENGINE_STEPS.get((name, version))) is not None:
        pieces = [step(piece, saved) for piece in pieces]
        version += 1
    return saved | {"engine": {"name": name, "version": version}, "pieces": pieces}


def ranker_state(saved: Plain) -> Plain:
    """In format 1 a ranker knew only the walks around a pair."""
    return saved | {"cooccurrence": False} if saved["version"] < 2 else saved


def _to_format_3(saved: Plain) -> Plain:
    """Formats 1 and 2 had one table for the problem. Format 1 had no reciprocity."""
    options = {"reciprocity": False} | saved["problem"]
    engine = {"name": "latent" if options.pop("needs_theta") else "spectral", "version": 1}
    data, family = {name: options.pop(name) for name in _DATA}, options.pop("family")
    return saved | {
        "version": 3,
        "engine": engine,
        "family": family,
        "data": data,
        "options": options,
    }


def _to_format_4(saved: Plain) -> Plain:
    """Every record names its back end, and every sampler holds all that was derived for it."""
    options = _renamed(saved["options"], own_varies="parameters_vary", reciprocity_is_default=None)

    def completed(piece: Plain) -> Plain:
        if "record" not in piece:
            return piece
        piece = piece | {"record": {"backend": "torch"} | piece["record"]}
        if "sampler" in piece:
            derived = {"units": piece["record"].get("units")} | piece["sampler"].get("derived", {})
            derived = {name: x for name, x in derived.items() if x is not None}
            before_room = {"room_until": 0} if "usual_rank" in piece["sampler"] else {}
            piece["sampler"] = before_room | piece["sampler"] | {"derived": derived}
        return piece

    return saved | {
        "version": 4,
        "options": options,
        "pieces": list(map(completed, saved["pieces"])),
    }


def _renamed(table: Plain, **names: str | None) -> Plain:
    """A key whose new name is None is left out."""
    renamed = ((names.get(key, key), value) for key, value in table.items())
    return {key: value for key, value in renamed if key is not None}


def _spectral_1(piece: Plain, _: Plain) -> Plain:
    """It did not count the draws in its sums, and its snapshots had empty extras."""
    if "record" not in piece:
        return piece
    record = piece["record"]
    draws = torch.full_like(record["sums"]["diagonal"][..., :1], record["count"])
    names = ("u", "v", "d", "phi")
    snapshots = [{name: each[name] for name in names} for each in record["snapshots"]]
    return piece | {
        "record": record | {"sums": {"draws": draws} | record["sums"], "snapshots": snapshots}
    }


def _spectral_2(piece: Plain, _: Plain) -> Plain:
    """Each chain had a start of its own, and kept no direction."""
    if "record" not in piece:
        return piece
    record = piece["record"]
    diagonal = record["sums"]["diagonal"]
    start = torch.arange(diagonal.shape[1], device=diagonal.device).repeat(len(diagonal), 1)
    piece = piece | {"record": record | {"sums": record["sums"] | {"start": start}}}
    if "sampler" in piece:
        state = piece["sampler"]["state"] | {"dying": start.view(-1, 1) % 2 == 0}
        piece["sampler"] = piece["sampler"] | {"state": state}
    return piece


def _factor_1(piece: Plain, _: Plain) -> Plain:
    """It did not know the error of its edge."""
    if "record" not in piece:
        return piece
    record = piece["record"]
    sums = record["sums"] | {"edge_error": torch.zeros_like(record["sums"]["weight"])}
    return piece | {"record": record | {"sums": sums}}


def _factor_2(piece: Plain, saved: Plain) -> Plain:
    """Layers were a model of their own, and the traces imitated those of the other engines.

    Those traces stay until the run goes on.
    """
    options = saved["options"]
    states = {k: _factor_2_state(piece[k], options) for k in ("sampler", "origin") if k in piece}
    if "record" not in piece:
        return piece | states
    record = piece["record"]
    traces = record["traces"]
    traces = traces and traces | {"mean_square_size": 1 / traces["psi"]}
    snapshots = [
        {"parameters": x["d"][..., :0].to(x["beta"])}
        | _renamed(x, own="parameters", layer_rho="rho")
        for x in record["snapshots"]
    ]
    return piece | states | {"record": record | {"traces": traces, "snapshots": snapshots}}


def _factor_2_state(old: Plain, options: Plain) -> Plain:
    """Its tensors start with one axis in a sampler, and with two in an origin."""
    is_layered = options.get("layers") is not None
    has_idle_rho = not is_layered and not options["reciprocity"]
    covariates = options["cell_covariates"]
    count = (covariates if isinstance(covariates, Tensor) else covariates["values"]).shape[1]
    point = _renamed(old["point"], layer_rho="rho", rho=None if has_idle_rho else "rho")
    beta = point.pop("beta")
    point["node_slopes"], point["cell_slopes"] = beta.tensor_split([beta.shape[-1] - count], -1)

    steps = old["steps"]
    effects, factors = steps["node_information"].tensor_split(2, -2)
    offsets, weights = effects, effects.sum(-1, keepdim=True)
    if is_layered:
        offsets, weights = steps["matrix_information"].tensor_split([effects.shape[-1]], -1)
    information = {"offsets": offsets, "factors": factors[..., 0, :], "weights": weights}

    move = {"log_step": steps["log_step"], "stretch_mass": steps["stretch_information"]}
    if "motions" in old:
        of_nodes, linear = old["motions"]
        linear = {name: x[..., : x.shape[-2] - has_idle_rho, :] for name, x in linear.items()}
        move = {"motions": [of_nodes, linear]}
    family = _renamed(old.get("likelihood", {}), own="parameters", step="steps")
    shaping = {"vector": old["vector"], "found": old.get("found"), "tally": old.get("tally", {})}
    kept = "random", "random_device", "scans", "derived", "chains", "slots"
    return {name: old[name] for name in kept if name in old} | {
        "point": point,
        "family": {name: x if is_layered else x[..., None, :] for name, x in family.items()},
        "information": information | {"slopes": steps["cell_information"]},
        "move": move,
        "shaping": shaping | {"earlier": {}},
        "attenuation": old.get("attenuation", {}),
    }


_ENGINE_STEPS: dict[tuple[str, int], Callable[[Plain, Plain], Plain]] = {
    ("spectral", 1): _spectral_1,
    ("spectral", 2): _spectral_2,
    ("factor", 1): _factor_1,
    ("factor", 2): _factor_2,
}


# Pickles from before the schema hold objects, whose attributes `old_modules.py` has collected.


def saved_job(job: Any) -> Plain:
    return _saved(job.problem, vars(job.settings), job.pieces)


def _saved(problem: Any, settings: Plain, pieces: list[Any]) -> Plain:
    table = vars(problem) | {"dtype": str(problem.dtype).removeprefix("torch.")}
    parts = {"problem": table, "settings": settings, "pieces": pieces}
    return {"format": "torchbsvd.run", "version": 2} | parts


def posterior_state(old: Plain) -> Plain:
    if old["_whole"] is not None:
        return {"run": saved_job(old["_whole"]), "whole": True}
    record = old["_joined"]
    count, sums = record.traces["rank"].shape[2], record.sums
    if "diagonal" in sums:
        sums = sums | {"diagonal": sums["diagonal"] * count}
    kept = vars(record) | {"count": count, "sums": sums, "units": vars(record.units)}
    # Processes had a list of snapshots each.

    kept["snapshots"] = [join(list(x), 1) for x in zip(*record.snapshot_groups[0], strict=False)]
    settings = dict.fromkeys(("chains", "warmup", "draws", "seed", "snapshots", "compile"), 0)
    return {"run": _saved(record.problem, settings, [{"start": 0, "record": kept}]), "whole": False}


def sampler_state(old: Plain) -> Plain:
    """`pending` holds the draws that were not yet traces."""
    job, chains, recorder = old["_job"], old["_run"].chains, old["_run"].recorder
    sampler = {name: getattr(chains, name) for name in ("scans", "usual_rank")}
    sampler |= {"state": vars(chains.state), "tuning": vars(chains.tuning)}
    sampler |= {"random": chains.rng.generator.get_state(), "random_device": chains.rng.device.type}
    record = {k: vars(recorder)[k] for k in ("count", "stride", "failed", "snapshots", "sums")}
    record["traces"] = join(recorder.chunks, 2)
    piece = job.pieces[0] | {"sampler": sampler, "record": record}
    pending = [{name: x for name, x in draw.items() if x.numel()} for draw in recorder.pending]
    return {"run": _saved(job.problem, vars(job.settings), [piece]), "pending": pending}
