"""In the latent engine, a seed gives the draws that it gave when released.

The release runs here, from the git history, since rounding differs between machines.
"""

import shutil
import subprocess

import pytest
import seeded_fits
import torch
from helpers import ROOT, python

pytestmark = pytest.mark.filterwarnings("ignore")


def answers_of(release, script, folder):
    export = ["git", "archive", "--output", folder / "source.tar", release, "torchbsvd"]
    if not shutil.which("git") or subprocess.run(export, cwd=ROOT).returncode:
        pytest.skip(f"the git history with {release} is not here")
    shutil.unpack_archive(folder / "source.tar", folder)
    python(shutil.copy(script.__file__, folder), "answers.pt", cwd=folder)
    answers = torch.load(folder / "answers.pt")
    assert answers["source"].startswith(str(folder))
    return answers


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    return answers_of("c33b934", seeded_fits, tmp_path_factory.mktemp("release"))


@pytest.mark.parametrize("case", seeded_fits.CASES)
def test_a_seeded_fit_is_that_of_the_release(released, case):
    ours, theirs = seeded_fits.answers(case), released[case]
    torch.testing.assert_close(ours["sampled"], theirs["sampled"], rtol=0, atol=0, equal_nan=True)
    for kind in {"scores", "checks"} & theirs["derived"].keys():  # of which it has fewer
        ours["derived"][kind] = {k: ours["derived"][kind][k] for k in theirs["derived"][kind]}
    torch.testing.assert_close(ours["derived"], theirs["derived"], equal_nan=True)


def test_so_are_a_sampler_and_cross_validation(released):
    torch.testing.assert_close(seeded_fits.other_ways_in(), released["other ways in"])
