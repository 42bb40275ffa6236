"""What a run keeps as it goes."""

from unittest import mock

import torch
from helpers import clear, quick

from torchbsvd.engines.sampling import budgets
from torchbsvd.runtime import recorder


def test_freed_memory_is_released_as_kept_draws_add_up_and_no_draw_changes(monkeypatch):
    release = mock.Mock(wraps=recorder.release_freed_memory)
    monkeypatch.setattr(recorder, "release_freed_memory", release)
    small = quick(clear(), rank=2, draws=20)
    release.assert_not_called()

    a_draw = sum(x.nbytes for x in small._record.snapshot_list()[0].values())
    monkeypatch.setattr(budgets, "BYTES_BETWEEN_RELEASES", 5 * a_draw)
    large = quick(clear(), rank=2, draws=20)
    assert release.call_count == 4
    assert torch.equal(large.interval()[0], small.interval()[0])
