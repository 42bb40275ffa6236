"""How much of the signal each component holds."""

from torch import Tensor

from torchbsvd.engines.reading.record import Record

_CLEAR_DROP = 1.4  # from one singular value to the next, which halves the share
_MOST_OF_THE_SIGNAL = 0.6


def share_draws(record: Record) -> Tensor:
    """[D, draws, components]: of the sum of squared singular values. NaN at rank 0."""
    squares = record.masked("singular_values").flatten(1, 2).square()
    return squares / squares.sum(2, keepdim=True)


def clearest_drop(record: Record) -> tuple[int, float, float] | None:
    """Of one matrix, if there is one: the components before it, their share, and the ratio of the
    last one's share to the next one's. They must hold most of the signal."""
    rank = int(record.probabilities("rank").argmax())
    shares = share_draws(record)[0].nanmean(0)[:rank]
    ratios = (shares[:-1] / shares[1:]) * (shares.cumsum(0)[:-1] >= _MOST_OF_THE_SIGNAL)
    # The last component is often there in only some draws, so it is no measure for the others.
    ratios = ratios[:-1]
    if not len(ratios) or not ratios.max() >= _CLEAR_DROP**2:
        return None
    count = 1 + int(ratios.argmax())
    return count, float(shares[:count].sum()), float(ratios.max())


def drop_in_words(record: Record) -> str | None:
    if (drop := clearest_drop(record)) is None:
        return None
    count, share, ratio = drop
    first = "The first component holds" if count == 1 else f"The first {count} components hold"
    return f"{first} {share:.0%} of the signal, and the share then drops {ratio:.1f}-fold."
