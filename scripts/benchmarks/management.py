"""Yearly decisions on the tests' farm with nine paddocks, and their risk. The farm and its rain are synthetic."""

import json
import shutil
import time
from collections.abc import Iterator
from functools import partial

from benchmarks.harness import HERE, Bench, Line, Run, ratio
from benchmarks.real_land import write_farm

DATED = "time.start=2011-01-01", "time.unit=month", 'R={file="monthly-calendar.csv", after="mean"}'
MANAGED = "management.zones=paddocks.geojson", "management.every=12"
DRAWN = '--set=scenarios.R={resample="monthly-calendar.csv", block=12, count=40}'


def paddocks(bench: Bench) -> Iterator[Line]:
    write_farm(bench)
    shutil.copy(HERE / "monthly-calendar.csv", bench.folder)
    dated, zoned = ([f"--set={x}" for x in keys] for keys in (DATED, DATED + MANAGED))

    def optimised(folder: str, settings: list[str]) -> Run:
        run = bench.vegfire("optimise", "farm.toml", *settings, ranks=2)
        shutil.copytree(bench.folder / "out", bench.folder / folder, dirs_exist_ok=True)
        return run

    free, managed = bench.medians(partial(optimised, "free", dated), partial(optimised, "plan", zoned))
    yield "Yearly decisions against the unrestricted plan", ratio(managed["wall"], free["wall"])
    risk = "risk", "--plan=plan", "--policies=decisions", DRAWN
    one, two = bench.medians(*(partial(bench.vegfire, *risk, ranks=n) for n in (1, 2)))
    values = zip(*(x["policies"]["decisions"]["values"] for x in (one, two)), strict=True)
    apart = max(abs(a - b) for a, b in values)
    yield "40 drawn scenarios: 1 rank against 2", f"{ratio(one['wall'], two['wall'])}; J differs by {apart:.0e}"
    found = json.loads(bench.python("-m", __name__)[1])
    plans = f"{managed['best']['value']:.1f}; {found['averaged']:.1f}; {managed['baselines']['uniform']:.1f}"
    yield "J: unrestricted; yearly decisions; its own averages; uniform", f"{free['best']['value']:.1f}; {plans}"
    yield "Planning again on 1 rank, at its slowest, against a cold solve on 2", ratio(found["again"], managed["wall"])


def _in_process() -> dict[str, float]:
    """J under the unrestricted plan's averages, and the longest of three times of planning again in a drought."""
    import numpy as np

    import vegfire
    from vegfire.discrete.fields import Field
    from vegfire.discrete.level import SemiDiscreteSystem
    from vegfire.paths.feedback import Plan
    from vegfire.paths.integration import Integration
    from vegfire.paths.schedule import Schedule
    from vegfire.paths.simulation import Simulation
    from vegfire.policy.managed import averaged
    from vegfire.scenarios.planners import DecisionReplanner, planning_times
    from vegfire.steady.sources import as_field

    system, plan = vegfire.from_study("farm.toml", DATED + MANAGED), vegfire.load("plan").best
    free, management = vegfire.load("free").best, system.management
    assert plan is not None and free is not None and management is not None
    level, like = system.levels.study, Schedule.stored(plan, system.model)
    assert like is not None
    start, seconds = as_field(system, {"v": 250, "w": 9.6}), list[float]()
    value = Simulation(system, start, "effort", averaged(system, free, like).plan).value

    class Timed(DecisionReplanner):
        def again(self, t: float, start: Field) -> Plan:
            began, found = time.perf_counter(), super().again(t, start)
            seconds.append(time.perf_counter() - began)
            return found

    def replanning(dry: SemiDiscreteSystem) -> Plan:
        return Timed(expecting, dry, planning_times(system, 12)[:3], management, like, abs(value)).plan

    expecting, dry = (system.on_own_mesh(system.model.replace(**x), system.comm) for x in ({}, {"R": 15}))
    Integration(dry.levels.study, None, system.tolerance, "effort", replanning(dry.levels.study)).integrate(
        np.array(start.on(dry.levels.study)[:, : level.states], order="C"), quietly=True
    )
    return {"averaged": value, "again": max(seconds)}


if __name__ == "__main__":
    print(json.dumps(_in_process()))
