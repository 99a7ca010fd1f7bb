"""Running and timing the benchmark's processes."""

import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from benchmarks import inputs

HERE = Path(__file__).parent
CONVERGED_VALUE = 470.254
LARGE = (384, 336)
#: What a process reported, and its "wall" time.
Run = dict[str, Any]
Case = Callable[[], Run]
#: A line of the table: what was measured, and the result.
Line = tuple[str, str]


def ratio(first: float, second: float, unit: str = "s") -> str:
    digits = 0 if unit == "MB" else 1
    return f"{first / second:.2f}x ({first:,.{digits}f} / {second:,.{digits}f} {unit})"


def value_of(run: Run) -> str:
    best = run["best"]
    simulated = "" if best.get("simulated") is None else f", simulated {best['simulated']:.3f}"
    return f"J = {best['value']:.3f} +- {best['value_error']:.3f}{simulated}"


class Bench:
    """Runs in `folder`. The package comes from the checkout `source`."""

    def __init__(self, folder: Path, repeats: int, source: Path = HERE.parents[1]) -> None:
        self.folder, self.repeats, self.source = folder, repeats, source
        self.baseline = cache(self._baseline)

    def medians(self, *cases: Case) -> list[Run]:
        """Each case's run of median time. The cases take turns, in alternating order, so that neither the machine's
        drift nor the memory that one leaves warm for the next favours any."""
        runs: list[list[Run]] = [[] for _ in cases]
        for turn in range(self.repeats):
            for case, done in list(zip(cases, runs, strict=True))[:: (-1) ** turn]:
                done.append(case())
        for done in runs:
            walls = [run["wall"] for run in done]
            done.sort(key=lambda run: run["wall"])
            done[len(done) // 2]["walls"] = walls
        return [done[len(done) // 2] for done in runs]

    def python(self, *arguments: str, ranks: int = 1, environment: dict[str, str] | None = None) -> tuple[float, str]:
        """The time and the output."""
        command = [*["mpiexec", "-n", str(ranks)] * (ranks > 1), sys.executable, *arguments]
        search_path = {"PYTHONPATH": os.pathsep.join([str(self.source), os.environ.get("PYTHONPATH", "")])}
        variables, began = os.environ | search_path | (environment or {}), time.perf_counter()
        done = subprocess.run(command, capture_output=True, text=True, cwd=self.folder, env=variables, check=False)
        seconds = time.perf_counter() - began
        if done.returncode:
            raise SystemExit(f"{' '.join(command)} failed:\n{done.stderr[-2000:]}")
        print(f"{seconds:8.1f} s on {ranks}: {' '.join(arguments)}", file=sys.stderr)
        return seconds, done.stdout

    def vegfire(
        self, *arguments: str, ranks: int = 1, profile: bool = False, traffic: bool = False, tcp: bool = False
    ) -> Run:
        """`profile` adds the seconds of PETSc's log "stages"; `traffic` adds each rank's "messages" and "bytes". With
        `tcp` the ranks talk over the loopback interface, as they would over a network."""
        log = "--", "-log_view", ":stages.txt"
        options = *arguments, "--json", "--out", "out", "--overwrite", *log * profile
        monitor = {"": "ob1,monitoring", "_monitoring_enable": "2", "_monitoring_enable_output": "3"}
        monitor["_monitoring_filename"] = str(self.folder / "traffic")
        environment = {f"OMPI_MCA_pml{name}": value for name, value in monitor.items() if traffic}
        environment |= {"OMPI_MCA_btl": "tcp,self", "OMPI_MCA_btl_tcp_if_include": "lo"} if tcp else {}
        wall, output = self.python("-m", "vegfire", *options, ranks=ranks, environment=environment)
        run = json.loads(output) | {"wall": wall}
        if profile:
            stages = re.findall(r"^ *\d+: +([A-Za-z ]+): (\S+) ", (self.folder / "stages.txt").read_text(), re.M)
            run["stages"] = {name: float(seconds) for name, seconds in stages if name != "Main Stage"}
        for file in self.folder.glob("traffic.*.prof"):  # only Open MPI writes these
            sent = re.findall(r"^[EI]\t\d+\t\d+\t(\d+) bytes\t(\d+) msgs", file.read_text(), re.M)
            for column, name in enumerate(("bytes", "messages")):
                run.setdefault(name, []).append(sum(int(row[column]) for row in sent))
            file.unlink()
        return run

    def forecast(self, run: Run, *arguments: str) -> str:
        """What `check` says of that run of `solve` with these arguments, against what it took."""
        said = json.loads(self.python("-m", "vegfire", "check", *arguments, "--json", ranks=run["ranks"])[1])
        seconds, memory = said["seconds"] / run["wall"], said["peak_mb"] / run["peak_mb"]
        return f"`check` says {seconds:.2f}x the time and {memory:.2f}x the memory"

    def hexagons(self, cells: Sequence[int], *settings: str, ranks: int = 2, within: float = 0.02, **how: bool) -> Run:
        """The path from flat to the true hexagons; by default on linear cells with 24 intervals."""
        mesh = f"domain.size={inputs.SIZE.tolist()}", f"domain.cells={list(cells)}", "domain.degree=1"
        options = (f"--set={x}" for x in (*mesh, "time.intervals=24", *settings))
        run = self.vegfire("path", "--to", inputs.hexagon_guess(self.folder), *options, ranks=ranks, **how)
        if abs(run["best"]["value"] - CONVERGED_VALUE) > within:
            raise SystemExit(f"J = {run['best']['value']} is not within {within} of {CONVERGED_VALUE}")
        return run

    def rough_land(self, tiles: int) -> Run:
        """The path to hexagons from a rough start, on `tiles` squared times the area."""
        files = "--from", inputs.rough_start(self.folder, tiles), "--to", inputs.hexagon_guess(self.folder, tiles)
        settings = f"size={(tiles * inputs.SIZE).tolist()}", f"cells={[48 * tiles, 42 * tiles]}", "degree=1"
        return self.vegfire(
            "path", *files, *(f"--set=domain.{x}" for x in settings), "--set=time.intervals=24", ranks=2
        )

    def _baseline(self, refinements: int) -> Run:
        wall, output = self.python(str(HERE / "baseline_path.py"), str(refinements))
        return json.loads(output.splitlines()[-1]) | {"wall": wall}
