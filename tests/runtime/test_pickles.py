"""Pickles hold the saved form, and those of every release open."""

import copy
import io
import pickle

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from helpers import ROOT, assert_identical, clear, directed, python, quick

import torchbsvd
from torchbsvd.lightning import BayesianSVDModule
from torchbsvd.runtime.job import Job
from torchbsvd.sklearn import BayesianSVD

CASES = [(clear(8, 5), {"effects": "both"}), (directed(7), {"family": "bernoulli", "holdout": 0.2})]
CASES.append((np.fmax(directed(7), directed(7).T), {"family": "bernoulli", "holdout": 0.2}))


def round_trip(thing):
    """Through a pickle that may name no class of ours but the object's own and `Posterior`."""

    class Strict(pickle.Unpickler):
        def find_class(self, module, name):
            assert not module.startswith("torchbsvd") or name in (type(thing).__name__, "Posterior")
            return super().find_class(module, name)

    return Strict(io.BytesIO(pickle.dumps(thing))).load()


@pytest.mark.parametrize(("data", "options"), CASES)
def test_a_posterior_and_its_parts(data, options):
    batch = quick(np.stack([data, data]), **options)
    batch.summary(), batch.interval()
    assert_identical(round_trip(batch).extend(2), batch.extend(2))
    assert_identical(round_trip(batch[1]), batch[1])
    assert_identical(copy.deepcopy(batch), batch)
    with pytest.raises(ValueError, match="one data set of a batch"):
        round_trip(batch[1]).extend(2)


@pytest.mark.parametrize(("data", "options"), CASES)
@pytest.mark.parametrize("scans", [0, 4, 15])
def test_a_sampler_goes_on_bit_for_bit(data, options, scans):
    sampler = torchbsvd.Sampler(data, chains=2, warmup=10, seed=0, **options)
    for _ in range(scans):
        sampler.step()
    for twin in (round_trip(sampler), copy.deepcopy(sampler)):
        while twin.scans < 30:
            twin.step()
        assert_identical(twin.posterior(), quick(data, **options))


def test_an_estimator():
    y = clear().numpy()
    model = BayesianSVD(chains=2, warmup=3, draws=5, random_state=0).fit(y)
    np.testing.assert_array_equal(round_trip(model).transform(y), model.transform(y))
    assert_identical(round_trip(model).posterior_, model.posterior_)


def test_tensors_leave_their_device(monkeypatch):
    moves, move = [], Job.to
    posterior, sampler = quick(clear()), torchbsvd.Sampler(clear())
    monkeypatch.setattr(Job, "to", lambda job, device: moves.append(device) or move(job, device))
    pickle.dumps([posterior, sampler])
    assert moves == [torch.device("cpu")] * 2


@pytest.fixture(params=[1, 2])
def old(request):
    """Pickles made by the release of each format, beside the answers that it gave."""
    with np.load(ROOT / "tests" / "fixtures" / f"format_{request.param}_pickles.npz") as arrays:
        return dict(arrays)


def opened(old, name):
    return pickle.loads(old[f"{name}/pickle"].tobytes())


def assert_as_then(posterior, old, name):
    now = {"prediction": posterior.predict(), "lower": posterior.interval()[0], **posterior.draws}
    for key in ("prediction", "lower", "noise_sd", "rank"):
        np.testing.assert_allclose(now[key], old[f"{name}/{key}"], rtol=1e-8, err_msg=key)
    assert_identical(round_trip(posterior), posterior)


@pytest.mark.parametrize("kind", ["gaussian", "network"])
def test_old_posteriors_and_samplers_open_whole_and_go_on(old, kind):
    whole, part, sampler = (opened(old, f"{kind} {x}") for x in ("posterior", "part", "sampler"))
    assert_as_then(whole, old, f"{kind} posterior")
    assert_as_then(part, old, f"{kind} part")
    assert whole.extend(2).draws["rank"].shape == (2, 2, 7) and part.summary()
    assert_as_then(sampler.posterior(), old, f"{kind} sampler")
    sampler = opened(old, f"{kind} sampler")
    sampler.step()
    assert sampler.posterior().draws["rank"].shape == (2, 5)


def test_old_modules_and_their_checkpoints(old, tmp_path):
    (tmp_path / "old.ckpt").write_bytes(old["lightning checkpoint/pickle"].tobytes())
    for module in (
        opened(old, "module"),
        BayesianSVDModule.load_from_checkpoint(tmp_path / "old.ckpt"),
    ):
        assert_as_then(module.posterior(), old, "module")
    module = round_trip(opened(old, "new module"))
    pl.Trainer(max_steps=8, accelerator="cpu", barebones=True).fit(module)
    assert module.posterior().draws["rank"].shape == (2, 5)


def test_old_values_and_functions(old):
    prior, factors, warning, *functions = opened(old, "values")
    assert prior == torchbsvd.Prior(mu_mean=2.0) and factors.u.shape == (8, 1)
    assert isinstance(warning, torchbsvd.SamplingWarning)
    assert all(each is getattr(torchbsvd, each.__name__) for each in functions)


def test_an_old_pickle_opens_before_any_import(old, tmp_path):
    (tmp_path / "old.pkl").write_bytes(old["network posterior/pickle"].tobytes())
    code = "import pickle; print(pickle.load(open('old.pkl', 'rb')))"
    assert "shape=(2, 7, 7)" in python("-c", code, cwd=tmp_path).stdout


def test_a_pickled_prior_opens_though_its_module_has_moved():
    prior = torchbsvd.Prior(noise_df=3)
    now, then = (f"torchbsvd.engines.{x}".encode() for x in ("specify.options", "options"))
    assert now in (pickled := pickle.dumps(prior, protocol=2))
    assert pickle.loads(pickled.replace(now, then)) == prior
