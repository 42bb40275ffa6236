"""What to do about a run that is not good enough. Each works as it is printed."""

import math

from torchbsvd.engines import choose
from torchbsvd.engines.reading.record import Record

WARM_UP = "Go on warming up with fit(Y, start=post)."
LEAST_DRAWS = 20  # of a chain, to judge by


def more_draws(record: Record, lack: float) -> str:
    """For a run that seems to need `lack` times its draws. A short run understates that."""
    wanted = max(5 * LEAST_DRAWS, record.draws * (2 * min(lack, 10) - 1))
    step = 10 ** int(math.log10(wanted))
    return f"Go on with post.extend({step * math.ceil(wanted / step)})."


def other_engine(record: Record) -> str:
    """A sentence to add, if an engine that mixes better takes the same data and options."""
    other = choose.better_mixing(record.problem)
    return "" if other is None else f' Or fit with method="{other}", which mixes faster here.'
