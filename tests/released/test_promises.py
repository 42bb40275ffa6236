"""The programs and saved runs of every release, which are kept beside the repository."""

import pytest
from helpers import ROOT, python

SCRIPTS = sorted((ROOT.parent / "shared" / "released").glob("*.py"))
LAST_WORDS = "program runs", "opens whole and goes on"
ABSENT = pytest.mark.skip(reason="../shared/released is absent; it is not distributed")


@pytest.mark.parametrize(
    "script",
    [pytest.param(x, id=x.name) for x in SCRIPTS] or [pytest.param(None, marks=ABSENT)],
)
def test_what_worked_in_a_release_still_does(script, tmp_path):
    assert python(script, cwd=tmp_path).stdout.strip().endswith(LAST_WORDS)
