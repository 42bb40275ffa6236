"""The command's flags. This module imports nothing heavy."""

import argparse
from pathlib import Path

from torchbsvd import __version__
from torchbsvd.families import FAMILIES


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchbsvd",
        description="The Bayesian SVD: how many dimensions of a matrix or a network are real?",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"torchbsvd {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    fit = commands.add_parser(
        "fit", help="fit a matrix, an edge list or a long table", allow_abbrev=False
    )
    fit.add_argument(
        "file",
        type=Path,
        help="CSV, TSV, .xlsx, .npy, .npz, Matrix Market or Parquet; may be gzipped",
    )
    _add_model(fit)
    _add_file(fit)
    demo = commands.add_parser(
        "demo", help="fit a built-in example: a noisy 100 x 60 matrix of rank 5", allow_abbrev=False
    )
    for command in (fit, demo):
        _add_run(command)
        _add_output(command)
    return parser


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    add("--family", choices=list(FAMILIES), help="default: gaussian, or bernoulli for an edge list")
    add(
        "--effects",
        choices=["none", "rows", "columns", "both"],
        help="default: none for gaussian, else both",
    )
    add(
        "--reciprocity",
        action=argparse.BooleanOptionalAction,
        help="let a tie depend on its reverse; default: in a directed binary network",
    )
    add("--rank", type=int, help="fix the rank")
    add("--max-rank", type=int, help="cut the prior of the rank")
    add("--prior", choices=["empirical_bayes", "diffuse", "cusp", "paper"])
    add(
        "--noise",
        choices=["even", "scaled"],
        default="even",
        help="scaled: rows and columns differ in noise",
    )
    add("--noise-variance", type=float, help="a known variance of the noise")
    add("--rank-move", choices=["jump", "series"], default="jump")
    add(
        "--holdout",
        type=float,
        metavar="SHARE",
        help="hide this share of the cells, and score their prediction",
    )
    add(
        "--covariate",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="a matrix of a cell covariate; may repeat",
    )
    add(
        "--row-covariates",
        type=Path,
        metavar="FILE",
        help="a table with a header and a line for each row",
    )
    add("--column-covariates", type=Path, metavar="FILE", help="likewise, for each column")
    add("--offset", type=Path, metavar="FILE", help="a matrix of log exposures, for counts")
    add("--trials", type=Path, metavar="FILE", help="a matrix of trial counts, for binomial data")


def _add_file(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("file (found out where possible)")
    layout, add = group.add_mutually_exclusive_group(), group.add_argument
    for name, text in (
        ("edges", "source, target[, weight]; an absent pair is 0"),
        ("long", "row, column, value; an absent cell is missing"),
        ("matrix", "one line for each row"),
    ):
        layout.add_argument(f"--{name}", dest="layout", action="store_const", const=name, help=text)
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first line is labels")
    add(
        "--row-names",
        action=argparse.BooleanOptionalAction,
        help="whether the first column is labels",
    )
    add(
        "--delimiter",
        type=lambda text: {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text),
        help="a character, tab or space",
    )
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="such as cp1251")
    add(
        "--missing",
        action="append",
        default=[],
        metavar="MARK",
        help="a further mark of a gap; may repeat",
    )
    add("--skip", type=int, default=0, metavar="LINES", help="ignore so many lines at the top")
    add("--comments", action="store_true", help="drop every line that starts with # or %%")
    add("--sheet", help="the sheet of a workbook, or the array of an .npz file")
    add(
        "--columns",
        type=lambda text: text.split(","),
        metavar="A,B[,VALUE]",
        help="the columns to use in a list of pairs",
    )
    add("--replicates", action="store_true", help="a long table gives cells several values")
    add(
        "--undirected",
        dest="directed",
        action="store_false",
        help="enter each edge in both directions",
    )
    add("--two-mode", action="store_true", help="sources and targets are different kinds of thing")


def _add_run(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("run").add_argument
    add("--chains", type=int)
    add("--warmup", type=int, help="scans to discard")
    add("--draws", type=int, help="scans to keep, for each chain")
    add("--target-ess", type=float, help="go on until this effective sample size is reached")
    add("--seed", type=int, help="repeats a run")
    add("--device", help="such as cpu or cuda")
    add("--dtype", choices=["float32", "float64"])
    add("--compile", action="store_true", help="run the scan through torch.compile")
    add("--checkpoint", type=Path, metavar="FILE", help="save the run here as it goes")
    add("--checkpoint-every", type=int, default=100, metavar="SCANS")
    add("--resume", action="store_true", help="go on from the checkpoint, if it exists")
    add("--log-dir", type=Path, metavar="DIR", help="write TensorBoard event files")


def _add_output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object and nothing else")
    add("--out", type=Path, metavar="DIR", help="write CSVs, pictures and an HTML report")
    add("--overwrite", action="store_true", help="replace earlier results in --out")
