"""The commands that answer from a saved run."""

import sys
from argparse import Namespace
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

from torchbsvd.api.layered import LayeredPosterior
from torchbsvd.api.posterior import Posterior
from torchbsvd.api.ranker import LinkRanker, check_may_hold_a_ranker, is_saved_ranker
from torchbsvd.data.files.beside import read_features_file, read_pairs
from torchbsvd.data.files.dialect import Reading
from torchbsvd.data.files.loading import read_with
from torchbsvd.report.tables import as_text, numbered_copies, write_csv
from torchbsvd.results.summary import printable
from torchbsvd.runtime import schema, storage


def predict(arguments: Namespace) -> int:
    posterior, ranker = _opened(arguments)
    source, where = _source(posterior, arguments)
    rows, columns = read_pairs(
        arguments.pairs, _reading(arguments), chain(*posterior._data.indices)
    )
    table = pd.DataFrame({"source": rows, "target": columns})
    table["prediction"] = source.predict_pairs(rows, columns, **where).tolist()
    if (level := arguments.level) is not None:
        lower, upper = source.predict_pairs_interval(
            rows, columns, level, observation=False, **where
        )
        table = table.assign(lower=lower.tolist(), upper=upper.tolist())
    if ranker is not None:
        table["score"] = ranker.score(rows, columns).tolist()
    return _write(table, arguments.out)


def recommend(arguments: Namespace) -> int:
    posterior, ranker = _opened(arguments)
    source, where = _source(posterior, arguments)
    rows = arguments.rows or None
    if arguments.features is not None:
        if rows or arguments.ranker or arguments.save_ranker or arguments.forecast:
            raise ValueError(
                "--features gives new nodes, which --rows, --forecast and the ranker do not know"
            )
        table = _for_new_nodes(posterior, where, arguments)
    elif ranker is not None:
        table = ranker.top(arguments.count, rows)
    else:
        table = source.likely_links(arguments.count, per_row=True, rows=rows, **where)
    return _write(table, arguments.out)


def complete(arguments: Namespace) -> int:
    source: Any = Posterior(schema.from_plain(*_saved(arguments)))
    source._require_one_matrix("torchbsvd complete")
    if arguments.rows is not None:
        reading = _reading(arguments)
        if variables := source._record.problem.variables:
            reading.layout, reading.variables = "matrix", [str(x.name) for x in variables]
        source = source.new_rows(read_with(arguments.rows, reading), seed=arguments.seed)
    table = source.complete(arguments.draws, seed=arguments.seed)
    table = table if arguments.draws is None else numbered_copies(table)
    write_csv(table, arguments.out) if arguments.out else _print(
        table.reset_index(allow_duplicates=True)
    )
    return 0


def _source(posterior: Posterior, arguments: Namespace) -> tuple[Any, dict[str, Any]]:
    """What answers, and the keywords that say which of its matrices is meant."""
    where = {k: x for k in ("layer", "time") if (x := getattr(arguments, k)) is not None}
    if isinstance(posterior, LayeredPosterior):
        if arguments.forecast is None:
            return posterior, where
        return posterior.forecast(arguments.forecast, blend=arguments.blend), where
    if where or arguments.forecast is not None:
        raise ValueError("the run has one matrix, so it takes no --layer, --time or --forecast")
    return posterior, where


def _for_new_nodes(
    posterior: Posterior, where: dict[str, Any], arguments: Namespace
) -> pd.DataFrame:
    features = read_features_file(arguments.features, None, _reading(arguments))
    predictions = posterior.fold_in(features=features, **where)[1]
    best = [
        (source, *link)
        for source, line in predictions.iterrows()
        for link in line.nlargest(arguments.count).items()
    ]
    return pd.DataFrame(best, columns=["source", "target", "prediction"])


def _reading(arguments: Namespace) -> Reading:
    return Reading(
        encoding=arguments.encoding, delimiter=arguments.delimiter, header=arguments.header
    )


def _saved(arguments: Namespace) -> tuple[Any, str]:
    """What the run's file holds, and its path."""
    if (out := arguments.out) is not None and out.exists() and not arguments.overwrite:
        raise FileExistsError(f"{out} exists: pass --overwrite to replace it")
    path = arguments.run / "posterior.pt" if arguments.run.is_dir() else arguments.run
    return storage.read_plain(path), str(path)


def _opened(arguments: Namespace) -> tuple[Posterior, LinkRanker | None]:
    saved, path = _saved(arguments)
    if arguments.save_ranker:
        check_may_hold_a_ranker(arguments.save_ranker, arguments.overwrite)
    ranker = LinkRanker._from_state(saved) if is_saved_ranker(saved) else None
    posterior = Posterior(schema.from_plain(saved, path)) if ranker is None else ranker._posterior
    posterior._require_one_matrix(f"torchbsvd {arguments.command}")
    if ranker is None and (arguments.ranker or arguments.save_ranker):
        ranker = posterior.link_ranker()
    if ranker is not None and arguments.save_ranker:
        ranker.save(arguments.save_ranker, overwrite=arguments.overwrite)
    return posterior, ranker


def _write(table: pd.DataFrame, path: Path | None) -> int:
    if path is None:
        _print(table)
    else:
        write_csv(table.set_index(["source", "target"]), path)
    return 0


def _print(table: pd.DataFrame) -> None:
    def shown(label: Any) -> Any:
        return as_text(printable(label)) if isinstance(label, str) else label

    table.map(shown).rename(columns=shown).to_csv(sys.stdout, index=False, lineterminator="\n")
