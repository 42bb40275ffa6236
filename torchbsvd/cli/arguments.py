"""The command's flags. This module imports nothing heavy."""

import argparse
import csv
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from torchbsvd import __version__
from torchbsvd.families import COLUMN_FAMILIES, FAMILIES, MIXED

_YES_OR_NO = argparse.BooleanOptionalAction
_REPEATS: dict[str, Any] = {"action": "append", "default": []}
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}


def make_parser() -> argparse.ArgumentParser:
    about = "The Bayesian SVD: how many dimensions of a matrix or a network are real?"
    parser = argparse.ArgumentParser(prog="torchbsvd", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"torchbsvd {__version__}")
    add = partial(
        parser.add_subparsers(dest="command", required=True).add_parser, allow_abbrev=False
    )
    fit = add("fit", help="fit a matrix, an edge list or a long table")
    formats = "text, .xlsx, Parquet, arrays, graphs, .h5ad or a 10x folder; may be gzipped"
    fit.add_argument("file", type=Path, help=formats)
    _add_model(fit)
    _add_file(fit)
    nodes = "a table with a line for each node, whose first column colours the report's map"
    fit.add_argument("--color", type=Path, metavar="FILE", help=nodes)
    demo = add("demo", help="fit a built-in example: a noisy 100 x 60 matrix of rank 5")
    check = add("check", help="hold each engine's answers on a device against the CPU's")
    check.add_argument("--device", help="such as cuda; default: the GPU, if there is one")
    _add_serving(add)
    _add_complete(add("complete", help="fill the gaps of a table from a saved run"))
    for command in (fit, demo):
        _add_run(command)
        _add_output(command)
    return parser


def _add_serving(add_parser: Any) -> None:
    predict = add_parser("predict", help="predict pairs from a saved run")
    recommend = add_parser("recommend", help="list each node's likeliest new links")
    for command in (predict, recommend):
        add = command.add_argument
        add("run", type=Path, help="a checkpoint, the folder of --out, or a saved ranker")
        add("--ranker", action="store_true", help="blend the posterior with a pair's surroundings")
        add("--save-ranker", type=Path, metavar="FILE", help="likewise, and keep it for next time")
        add("--out", type=Path, metavar="FILE", help="write the CSV here, and not to the screen")
        add("--overwrite", action="store_true", help="replace --out or --save-ranker")
        add("--layer", help="the layer that is meant, if the run has several")
        when = command.add_mutually_exclusive_group().add_argument
        when("--time", help="likewise, the step")
        when("--forecast", type=int, metavar="STEPS", help="the step so many after the last")
        add("--no-blend", dest="blend", action="store_false", help="the posterior's own forecast")
        _add_dialect(add)
    predict.add_argument("pairs", type=Path, help="a table with a source and a target")
    predict.add_argument("--level", type=float, help="add an interval, such as 0.9, of the mean")
    add = recommend.add_argument
    add("--count", type=int, default=10, help="of links for each node; default 10")
    add("--rows", type=_names, action="extend", default=[], metavar="A,B", help="for these nodes")
    add("--features", type=Path, metavar="FILE", help="for new nodes, which have these features")


def _add_complete(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("run", type=Path, help="a checkpoint, or the folder of --out")
    add("rows", type=Path, nargs="?", help="a table of new rows; default: the fitted one")
    add("--draws", type=int, metavar="COUNT", help="so many drawn copies, for Rubin's rules")
    add("--seed", type=int, default=0)
    add("--out", type=Path, metavar="FILE", help="write the CSV here, and not to the screen")
    add("--overwrite", action="store_true", help="replace --out")
    _add_dialect(add)


def _add_dialect(add: Any) -> None:
    add("--header", action=_YES_OR_NO, help="whether the first line is labels")
    add("--delimiter", type=lambda x: _DELIMITERS.get(x, x), help="a character, ::, tab or space")
    add("--encoding", help="such as cp1251")


def _number_or_word(text: str) -> float | str:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def _names(text: str) -> list[str]:
    return next(csv.reader([text]))


def _column_and_family(text: str) -> tuple[str, str]:
    column, _, family = text.rpartition("=")
    if not column:
        raise argparse.ArgumentTypeError(f"write it as year=categorical, not {text!r}")
    return column, family


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    file = partial(add, type=Path, metavar="FILE")
    add("--family", choices=[*FAMILIES, MIXED], help="default: the data choose")
    one = f"in a table, that of one column: {', '.join(COLUMN_FAMILIES)}; may repeat"
    add("--family-of", **_REPEATS, type=_column_and_family, metavar="COLUMN=FAMILY", help=one)
    add(
        "--method",
        default="auto",
        help="the engine: spectral, latent, factor, copula, or auto (default)",
    )
    several: dict[str, Any] = {"nargs": "?", "const": True, "metavar": "COLUMN"}
    add("--layers", **several, help="the column of each tie's kind; alone: the file's matrices")
    add("--no-layers", dest="layers", action="store_const", const=False, help="pool the kinds")
    add("--time", **several, help="likewise, for steps in time")
    steps = "group the times: year, quarter, month, week, day, hour, or a number"
    add("--time-step", type=_number_or_word, metavar="STEP", help=steps)
    add("--lags", action=_YES_OR_NO, help="make the past a covariate; default: with --time")
    add("--symmetric", action=_YES_OR_NO, help="fit an undirected network; default: if it is one")
    add("--slopes", choices=["columns", "common"], help="on --row-covariates; default: by column")
    add("--slots", type=int, help="the factors with which the factor engine's warm-up starts")
    add("--absent", choices=["zero", "missing"], help="what a pair that is not listed means")
    add("--zeros", choices=["all", "sampled"], help="sum over all zeros, exactly, or sample them")
    effects = ["none", "rows", "columns", "both"]
    add("--effects", choices=effects, help="default: the data choose")
    returned = "let a tie depend on its reverse; default: in a directed binary or Gaussian network"
    add("--reciprocity", action=_YES_OR_NO, help=returned)
    add("--rank", type=int, help="fix the rank")
    add("--max-rank", type=int, help="cut the prior of the rank, or cap the slots")
    priors = ["empirical_bayes", "detectable", "by_rank", "diffuse", "cusp", "paper"]
    add("--prior", choices=priors, help="detectable: only components above the noise edge")
    add("--noise", choices=["even", "scaled"], help="scaled: by row and by column")
    add("--noise-variance", type=float, help="a known variance of the noise")
    add("--rank-move", choices=["jump", "series"], default="jump")
    add("--holdout", type=float, metavar="SHARE", help="hide and score this share of the cells")
    file("--covariate", **_REPEATS, help="a matrix of a cell covariate; may repeat")
    file("--row-covariates", help="a table with a header and a line for each row")
    file("--column-covariates", help="likewise, for each column")
    columns = partial(add, type=_names, action="extend", default=[], metavar="A,B")
    columns(
        "--same", help="columns of --row-covariates: whether a pair of nodes has the same value"
    )
    columns("--difference", help="likewise: how far a pair's numbers lie apart")
    file("--features", help="a table or a sparse matrix that helps to place a network's nodes")
    file("--row-features", help="likewise, for the rows of two-mode data or ratings")
    file("--column-features", help="likewise, for their columns")
    file("--offset", help="a matrix of log exposures, for counts")
    file("--trials", help="a matrix of trial counts, for binomial data")


def _add_file(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("file (found out where possible)")
    layout, add = group.add_mutually_exclusive_group(), group.add_argument
    for name, text in (
        ("edges", "source, target[, weight]; an absent pair is 0"),
        ("long", "row, column, value; an absent cell is missing"),
        ("matrix", "one line for each row"),
    ):
        layout.add_argument(f"--{name}", dest="layout", action="store_const", const=name, help=text)
    _add_dialect(add)
    add("--row-names", action=_YES_OR_NO, help="whether the first column is labels")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--missing", **_REPEATS, metavar="MARK", help="a further mark of a gap; may repeat")
    add("--skip", type=int, default=0, metavar="LINES", help="ignore so many lines at the top")
    add("--comments", action="store_true", help="drop every line that starts with # or %%")
    add("--sheet", help="the sheet of a workbook, the array of an .npz or .mat file, or a layer")
    pairs = "the columns to use in a list of pairs, by name or by number from 1"
    add("--columns", type=_names, metavar="A,B[,VALUE]", help=pairs)
    several = partial(add, type=_names, action="extend", default=[], metavar="A,B")
    several("--keep", help="fit these columns, although they look like ids, times or totals")
    several("--drop", help="leave these columns out")
    add("--replicates", action="store_true", help="a long table gives cells several values")
    add("--undirected", dest="directed", action="store_false", help="enter each edge both ways")
    add("--two-mode", action="store_true", help="sources and targets are different kinds of thing")


def _add_run(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("run").add_argument
    add("--chains", type=int)
    add("--warmup", type=int, help="scans to discard")
    add("--draws", type=int, help="scans to keep, for each chain")
    add("--target-ess", type=float, help="go on until this effective sample size is reached")
    add("--time-limit", type=float, metavar="SECONDS", help="the best answer that this time gives")
    add("--seed", type=int, help="repeats a run")
    add("--device", help="such as cpu or cuda")
    add("--dtype", choices=["float32", "float64"])
    add("--compile", action="store_true", help="use torch.compile, which pays only in long runs")
    add("--backend", default="auto", help="numba, triton or torch; by default the fastest")
    add("--checkpoint", type=Path, metavar="FILE", help="save the run here as it goes")
    add("--checkpoint-every", type=int, default=100, metavar="SCANS")
    add("--resume", action="store_true", help="go on from the checkpoint, if it exists")
    add("--start", type=Path, metavar="FILE", help="warm up anew from the end of this saved run")
    add("--factor-draws", type=int, default=400, help="the most draws of the factors to keep")
    add("--log-dir", type=Path, metavar="DIR", help="write TensorBoard event files")


def _add_output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object and nothing else")
    add("--out", type=Path, metavar="DIR", help="write CSVs, pictures and an HTML report")
    add("--loadings", type=int, metavar="RANK", help="how many components --out has loadings of")
    add("--rotation", choices=["varimax", "oblimin", "none"], default="varimax", help="of those")
    add("--groups", type=int, metavar="COUNT", help="of the groups in --out; default: chosen")
    add("--imputations", type=int, metavar="COUNT", help="completed copies in --out; default 20")
    add("--overwrite", action="store_true", help="replace earlier results in --out")
