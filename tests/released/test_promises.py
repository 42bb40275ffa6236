"""A program and saved runs of the last release, which are kept beside the repository."""

import pytest
from helpers import ROOT, python

RELEASED = ROOT.parent / "shared" / "released"


@pytest.mark.parametrize(
    ("script", "last_words"),
    [("program.py", "the released program runs"), ("saved_runs.py", "opens whole and goes on")],
)
def test_what_worked_in_the_release_still_does(script, last_words, tmp_path):
    if not (RELEASED / script).exists():
        pytest.skip(f"../shared/released/{script} is absent; it is not distributed")
    assert last_words in python(RELEASED / script, cwd=tmp_path).stdout
