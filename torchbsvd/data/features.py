"""Features of nodes, of any kind and width, as a few principal components."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy
import scipy.sparse
import torch
from torch import Tensor

from torchbsvd.data.labelled import Labels, own_labels, places_in
from torchbsvd.data.raw_features import Raw, read_features

COMPONENTS = 128
_WIDEST_COVARIANCE = 2048
# Numbers are taken for counts of words or tags if they are so wide and so sparse, and not negative.
_LEAST_WORDS = 20
_MOST_FILLED = 0.25
_TRUTH = {"true": "1", "false": "0"}
_NEGLIGIBLE = 1e-9  # of the largest variance


@dataclass(frozen=True)
class Features:
    """The scores of the nodes, and how further nodes get theirs. It is saved field by field."""

    names: list[str]
    levels: dict[str, list[str]]
    are_counts: bool  # then each line is brought to length 1
    fill: Tensor  # [numbers]: what stands for a gap
    weights: Tensor  # [numbers]
    centre: Tensor  # [numbers + levels]
    axes: Tensor  # [numbers + levels, components]
    scores: Tensor  # [nodes, components], of mean square length 1; zero for a node without features
    digest: str  # of what was given, since builds round the scores differently

    def _encoded(self, raw: Raw) -> Any:
        """[lines, numbers + levels], sparse."""
        numbers = scipy.sparse.csr_array(raw.numbers, copy=True)
        fill, weights = (x.cpu().numpy()[numbers.indices] for x in (self.fill, self.weights))
        numbers.data = np.where(np.isnan(numbers.data), fill, numbers.data) * weights
        if self.are_counts:
            lengths = np.sqrt(numbers.power(2).sum(1))
            numbers = scipy.sparse.diags_array(1 / np.where(lengths > 0, lengths, 1)) @ numbers
        blocks = [numbers]
        for name, levels in self.levels.items():
            codes = pd.Index(levels).get_indexer(pd.Index(raw.categories[name]))
            lines = np.flatnonzero(codes >= 0)
            entries = np.ones(len(lines)), (lines, codes[lines])
            blocks.append(scipy.sparse.csr_array(entries, shape=(len(codes), len(levels))))
        return scipy.sparse.hstack(blocks, "csr")

    def scores_of(self, raw: Raw) -> Tensor:
        """[lines, components], on the CPU. A category that was not fitted counts as a gap."""
        axes = self.axes.cpu().double().numpy()
        scores = self._encoded(self._in_order(raw)) @ axes - self.centre.cpu().numpy() @ axes
        return torch.from_numpy(scores * raw.known[:, None]).float()

    def _in_order(self, raw: Raw) -> Raw:
        if lacking := [x for x in self.levels if x not in raw.categories]:
            for name in set(lacking) - set(raw.names):
                raise ValueError(f"features lack the column {name!r}, which was fitted")
            # A column that holds only gaps, or only levels such as 10, has come as numbers.
            texts = {x: _as_levels(raw, x, self.levels[x]) for x in lacking}
            raw = raw._replace(categories=raw.categories.assign(**texts))
        if raw.names and (self.names or self.levels):
            places = pd.Index(raw.names).get_indexer(pd.Index(self.names))
            if (places < 0).any():
                name = self.names[places.argmin()]
                raise ValueError(f"features lack the column of numbers {name!r}, which was fitted")
            raw = raw._replace(numbers=raw.numbers[:, places])
        if (width := raw.numbers.shape[1]) != len(self.weights):
            raise ValueError(f"features have {width} columns, and {len(self.weights)} were fitted")
        return raw

    def for_nodes(self, places: Tensor) -> "Features":
        """Of other nodes, at these places among the present ones. A new node, at -1, has none."""
        scores = self.scores[places.to(self.scores.device)]
        return replace(self, scores=scores.masked_fill_((places < 0).to(scores.device)[:, None], 0))


def _as_levels(raw: Raw, name: str, levels: list[str]) -> list[str | None]:
    numbers = pd.to_numeric(pd.Series(levels).str.lower().replace(_TRUTH), errors="coerce")
    by_number = dict(zip(numbers, levels, strict=True))
    return list(map(by_number.get, raw.numbers[:, [raw.names.index(name)]].toarray()[:, 0]))


def node_features(given: Any, labels: Labels, size: int, name: str, notes: list[str]) -> Features:
    """For the nodes of one side of the data, of which some may have none."""
    raw = read_features(given, name, labels, notes)
    places = _places(raw, labels, size, name)
    places[~raw.known[places]] = -1
    if not (places >= 0).any():
        raise ValueError(f"{name} hold nothing for any of the data's {size:,} nodes")
    if lacking := int((places < 0).sum()):
        notes.append(f"{lacking:,} of {size:,} nodes have no {name}, and are taken as average")
    features = _fitted(raw.lines(places[places >= 0]), name)
    features = features.for_nodes(
        torch.from_numpy(np.where(places < 0, -1, (places >= 0).cumsum() - 1))
    )
    digest = hashlib.sha256(features.digest.encode() + (places < 0).tobytes()).hexdigest()
    return replace(features, digest=digest)


def _places(raw: Raw, labels: Labels, size: int, name: str) -> Any:
    """The line of each node, or -1."""
    count = raw.numbers.shape[0]
    wanted = pd.Index(own_labels(labels) or range(size), tupleize_cols=False)
    if own_labels(raw.labels) is not None:
        have = pd.Index(raw.labels, tupleize_cols=False)
        if have.has_duplicates:
            raise ValueError(f"{name} repeat the label {have[have.duplicated()][0]!r}")
        places = places_in(have, wanted, name)
        if own_labels(labels) is not None or count != size or (places >= 0).all():
            return places
        if (places >= 0).any() and not have.is_monotonic_increasing:
            stray = have[places_in(wanted, have, name) < 0].tolist()[0]
            raise ValueError(
                f"{name} have the label {stray!r}, where "
                f"the data's nodes are numbered 0 to {size - 1}. Mend the labels; or, if the lines "
                "are in the data's order, pass an array"
            )
    if wanted.dtype.kind in "iu" and wanted.min() >= 0 and wanted.max() < count:
        return wanted.to_numpy().astype(np.int64)
    if count != size:
        raise ValueError(
            f"{name} have {count:,} lines where the data have {size:,} nodes; label them, as the "
            "index of a DataFrame, if some nodes have none"
        )
    return np.arange(size)


def _fitted(raw: Raw, name: str) -> Features:
    count, width = raw.numbers.shape
    levels = {str(k): sorted(x.dropna().unique()) for k, x in raw.categories.items()}
    for column, own in levels.items():
        if len(own) == count > 2:
            hint = "if it holds labels, make it the index"
            raise ValueError(f"{name}: {column!r} differs in every entry; {hint}")
    columns = raw.numbers.indices
    values = raw.numbers.data
    is_gap = np.isnan(values)
    seen = np.maximum(count - np.bincount(columns[is_gap], minlength=width), 1)
    filled = np.bincount(columns[~is_gap], minlength=width)
    mean = np.bincount(columns, np.nan_to_num(values), width) / seen
    are_counts = width >= _LEAST_WORDS and not (values < 0).any()
    are_counts = bool(are_counts and filled.sum() <= _MOST_FILLED * seen.sum())
    if are_counts:
        weights = 1 + np.log((1 + count) / (1 + filled))
    else:
        squares = np.bincount(columns, np.nan_to_num(values - mean[columns]) ** 2, width)
        sd = np.sqrt((squares + (seen - filled) * mean**2) / seen)
        weights = np.divide(1, sd, out=np.zeros(width), where=sd > 1e-12 * abs(mean))
    fill, weights = torch.from_numpy(mean * (not are_counts)), torch.from_numpy(weights)
    features = Features(
        raw.names, levels, are_counts, fill, weights, fill, fill, fill, _digest(raw)
    )
    encoded = features._encoded(raw)
    centre = encoded.mean(0)
    axes = _principal_axes(encoded, centre)
    if not axes.shape[1]:
        raise ValueError(f"{name} are the same for all nodes")
    features = replace(features, centre=torch.from_numpy(centre), axes=torch.from_numpy(axes))
    return replace(features, scores=features.scores_of(raw))


def _digest(raw: Raw) -> str:
    numbers = raw.numbers.sorted_indices()
    parts = numbers.indptr.astype(np.int64), numbers.indices.astype(np.int64), numbers.data
    texts = repr(raw.categories.fillna("").to_numpy().tolist()).encode()
    return hashlib.sha256(b"".join(x.tobytes() for x in parts) + texts).hexdigest()


def _principal_axes(encoded: Any, centre: Any) -> Any:
    """[width, components], scaled so that the scores have a mean square length of 1."""
    count, width = encoded.shape
    is_dense = encoded.nnz > _MOST_FILLED * count * width
    if is_dense:
        # Centred at once, or a column far from zero would lose its digits.
        encoded = encoded.toarray() - centre
        centre = 0 * centre
    if width <= _WIDEST_COVARIANCE:
        products = encoded.T @ encoded
        products = products if is_dense else products.toarray()
        variances, axes = np.linalg.eigh(products / count - np.outer(centre, centre))
    else:
        centred = scipy.sparse.linalg.LinearOperator(
            encoded.shape,
            lambda x: encoded @ x - centre @ x,
            lambda x: encoded.T @ x - np.multiply.outer(centre, x.sum(0)),
            dtype=float,
        )
        start = np.random.default_rng(0).normal(size=min(count, width))
        _, values, axes = scipy.sparse.linalg.svds(
            centred, max(1, min(COMPONENTS, count - 1)), tol=1e-4, v0=start
        )
        variances, axes = values**2 / count, axes.T
    order = np.argsort(-variances)[:COMPONENTS]
    order = order[variances[order] > _NEGLIGIBLE * variances.max(initial=_NEGLIGIBLE)]
    axes = axes[:, order]
    signs = np.sign(axes[abs(axes).argmax(0), range(len(order))]) if len(order) else 1
    return np.ascontiguousarray(axes * signs / np.sqrt(variances[order].sum()))
