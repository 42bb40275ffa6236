"""Find out, within nine minutes, whether torchbsvd is right on a GPU and how fast it is there.

    python scripts/gpu.py --out DIR

It needs no installation and no data. Each job runs in a process of its own under a time limit, and
DIR/results.json and DIR/results.md are written after every step. The exit status is 1 if an answer
differs or a job breaks off. With `--device cpu` all steps are small.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

Row = dict[str, Any]

_ROOT = Path(__file__).resolve().parents[1]
_SECONDS = 530  # in all
_CORES = len(os.sched_getaffinity(0))
_LIMITS = {"engines": 80, "kernels": 130, "tile": 30, "profile": 40}
_SPEED_LIMITS = {"chains": 25, "data sets": 30, "table": 25, "small": 35, "medium": 45, "large": 90}


class Trials:
    def __init__(self, device: str, out: Path) -> None:
        self.device, self.out = device, out
        self.deadline = time.monotonic() + _SECONDS
        self.results: dict[str, list[Row]] = {}

    def job(self, step: str, limit: float, device: str, threads: int, case: str) -> list[Row]:
        """Its rows, also those that it printed before it broke off."""
        # Small jobs on a CPU may have to compile numba's kernels first.
        seconds = max(1, min(limit * (1 + 4 * (self.device == "cpu")), self.time_left))
        size = "small" if self.device == "cpu" else "full"
        command = [sys.executable, str(_ROOT / "scripts/gpu_steps.py"), step, device, size, case]
        variables = {"PYTHONPATH": str(_ROOT), "OMP_NUM_THREADS": str(threads)}
        pipes: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with subprocess.Popen(command, env=os.environ | variables, text=True, **pipes) as process:
            try:
                output, errors = process.communicate(timeout=seconds)
                fault = f"FAILED: {errors[-2000:]}" if process.returncode else None
            except subprocess.TimeoutExpired:
                process.kill()
                output, fault = process.communicate()[0], f"STOPPED after {seconds:.0f} s"
        rows = [json.loads(line) for line in output.splitlines() if line.startswith("{")]
        return rows + [{"case": case, "device": device, "verdict": fault}] * bool(fault)

    @property
    def time_left(self) -> float:
        return self.deadline - time.monotonic()

    def step(self, name: str, limit: float, jobs: list[tuple[str, int, str]]) -> None:
        """The jobs run side by side."""
        with ThreadPoolExecutor(len(jobs)) as pool:
            found = pool.map(lambda job: self.job(name, limit, *job), jobs)
            self.results.setdefault(name, []).extend(row for rows in found for row in rows)
        (self.out / "results.json").write_text(json.dumps(self.results, indent=1), "utf-8")
        (self.out / "results.md").write_text(self.tables(), "utf-8")

    def shared_out(self, name: str) -> None:
        """Most of such a step's time goes to the host, so each job takes a share of the cases."""
        count = max(1, min(12, _CORES - 1))
        self.step(name, _LIMITS[name], [(self.device, 1, f"{k}/{count}") for k in range(count)])

    def tables(self) -> str:
        lines = []
        for name, rows in self.results.items():
            columns = list(dict.fromkeys(key for row in rows for key in row))
            cells = [[_short(row.get(key, "")) for key in columns] for row in rows]
            table = [columns, ["---"] * len(columns), *cells]
            lines += [f"## {name}", "", *(f"| {' | '.join(line)} |" for line in table), ""]
        return "\n".join(lines)

    @property
    def is_sound(self) -> bool:
        verdicts = (row.get("verdict", "") for rows in self.results.values() for row in rows)
        return not any(x.startswith(("DIFFER", "FAILED", "STOPPED")) for x in verdicts)


def _short(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.3g}"
    first, *rest = str(value).strip().replace("|", "/").splitlines() or [""]
    return f"{first[:8]} {rest[-1]}"[:120] if rest else first[:120]


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--device", default="cuda")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    device = arguments.device
    trials = Trials(device, arguments.out)
    trials.step("machine", 30, [(device, 1, "")])
    if trials.is_sound:
        trials.shared_out("engines")
        trials.shared_out("kernels")
        for case, limit in _SPEED_LIMITS.items():
            beside = [("cpu", max(1, _CORES - 2), case)] * (device != "cpu")
            trials.step("speed", limit, [(device, 2, case), *beside])
        trials.step("tile", _LIMITS["tile"], [(device, 2, "")])
        own = [row for row in trials.results["speed"] if row["device"] == device]
        slowest = min(own, key=lambda row: row.get("effective draws a second") or 0)
        trials.step("profile", _LIMITS["profile"], [(device, 2, slowest["case"])])
    print(trials.tables())
    return 0 if trials.is_sound else 1


if __name__ == "__main__":
    sys.exit(main())
