"""`scripts/gpu.py`, whose steps are small on a CPU."""

import importlib.util
import json

from helpers import ROOT, python


def test_every_step_runs_and_is_written(tmp_path):
    python(ROOT / "scripts/gpu.py", "--device", "cpu", "--out", tmp_path)
    results = json.loads((tmp_path / "results.json").read_text())
    assert list(results) == ["machine", "engines", "kernels", "speed", "tile", "profile"]
    assert {row["verdict"] for row in results["engines"]} == {"agree"}
    assert len(results["speed"]) == 6 and all(row["draws"] for row in results["speed"])
    assert results["tile"][0]["share"] > 0 and results["profile"][0]["calls"]
    assert "| effective draws a second |" in (tmp_path / "results.md").read_text()


def test_a_job_that_overruns_is_stopped_and_recorded(tmp_path):
    spec = importlib.util.spec_from_file_location("gpu", ROOT / "scripts/gpu.py")
    spec.loader.exec_module(script := importlib.util.module_from_spec(spec))
    trials = script.Trials("cpu", tmp_path)
    trials.step("engines", 0, [("cpu", 1, "0/1")])
    assert not trials.is_sound and "STOPPED after 1 s" in (tmp_path / "results.md").read_text()
