"""The library's messages name keywords. The command's name flags."""

import re
import shlex
from argparse import Namespace

from torchbsvd.cli.arguments import make_parser

_VALUE = r"""(?:'[^']*'|"[^"]*"|\[[^\]]*\]|[\w.+-]*\w)"""
_RESTART = r"fit\(Y, start=post([^)]*)\)"
_EXTEND = r"post\.extend\((\d+)\)"
_LEAST_WARMUP = 50
_CALLS = {
    "extend() goes on": "with --checkpoint, --resume goes on",
    "with cross_validate": "with --rank and --holdout",
    "torch.float64": "float64",
    "torch.float32": "float32",
}


def in_flags(message: str) -> str:
    flags = set(vars(make_parser().parse_args(["fit", "file"]))) - {"command", "file"} | {
        "layer",
        "overwrite",
    }
    flags -= {"same", "difference", "groups", "loadings"}
    keyword = rf"(?:{'|'.join(sorted(flags))})={_VALUE}?"
    for call, words in _CALLS.items():
        message = message.replace(call, words)
    # Where a message has both spellings, the keyword goes.
    message = re.sub(rf" \({keyword}(, {keyword})*\)", "", message)
    message = re.sub(rf"\b{keyword} \((--[^)]*)\)", r"\1", message)
    message = re.sub(rf"(?<![\w'\"-]){keyword}", _as_flag, message)
    named = "|".join(sorted(x for x in flags if "_" in x))
    counts = (
        r"(?:(?<=Raise )|(?<=Lower )|(?<=otherwise )|(?<=warmup and )|(?<=warmup or )|(?<=\), ))"
    )
    bare = rf"(?<![\w'\"/-])(?:{named})\b(?![.'\"/]\w)|{counts}(?:warmup|draws|slots|chains)\b"
    return re.sub(bare, lambda found: f"--{found[0].replace('_', '-')}", message)


def remedies_in_flags(message: str, arguments: Namespace, warmup: int, draws: int) -> str:
    """The remedies of a run of this length. What they can start from depends on what it saved."""
    saved = arguments.checkpoint or (arguments.out and arguments.out / "posterior.pt")

    def restart(found: re.Match[str]) -> str:
        further = in_flags(found[1].replace(",", ""))
        if not saved:
            return f"--warmup {3 * max(warmup, _LEAST_WARMUP)}{further}"
        flags = f"--start {shlex.quote(str(saved))}{further}"
        return (
            f"{flags}, and no --checkpoint or a new one" if arguments.checkpoint else flags + again
        )

    def extend(found: re.Match[str]) -> str:
        return f"--draws {draws + int(found[1])}" + " --resume" * bool(arguments.checkpoint) + again

    again = " --overwrite" if arguments.out and not arguments.overwrite else ""
    parts = re.split(r"(fit\(Y, start=post[^)]*\)|post\.extend\(\d+\))", message)
    return "".join(
        re.sub(_EXTEND, extend, re.sub(_RESTART, restart, part)) if k % 2 else in_flags(part)
        for k, part in enumerate(parts)
    )


def _as_flag(found: re.Match[str]) -> str:
    name, _, value = found[0].partition("=")
    word, value = name.replace("_", "-"), value.strip("'\"")
    if name in ("layout", "directed"):
        return f"--{value}" if name == "layout" else "--undirected"
    return {"True": f"--{word}", "": f"--{word}", "False": f"--no-{word}"}.get(
        value, f"--{word} {value if value[:1] == '[' else shlex.quote(value)}"
    )
