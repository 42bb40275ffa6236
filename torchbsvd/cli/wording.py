"""The library's messages name keywords. The command's name flags."""

import re

from torchbsvd.cli.arguments import make_parser

_VALUE = r"""(?:'[^']*'|"[^"]*"|\[[^\]]*\]|[\w.+-]*\w)"""
_CALLS = {
    "extend() goes on": "with --checkpoint, --resume goes on",
    "or extend the run": "or go on with --checkpoint and --resume",
    "with cross_validate": "with --rank and --holdout",
    "`failed` marks them. float64": "--dtype float64",
    "torch.float32": "float32",
    " or factor_draws": "",
}


def in_flags(message: str) -> str:
    flags = set(vars(make_parser().parse_args(["fit", "file"]))) - {"command", "file"}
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


def _as_flag(found: re.Match[str]) -> str:
    name, _, value = found[0].partition("=")
    word, value = name.replace("_", "-"), value.strip("'\"")
    if name in ("layout", "directed"):
        return f"--{value}" if name == "layout" else "--undirected"
    return {"True": f"--{word}", "": f"--{word}", "False": f"--no-{word}"}.get(
        value, f"--{word} {value}"
    )
