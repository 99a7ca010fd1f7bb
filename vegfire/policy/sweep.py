"""The best plan at each point of a row of like problems.

A few points are searched. From each of those, the optimum is carried on coarse grids to its neighbours, up and down,
as far as the next such point. A point where the two directions do not agree is searched as well. Only the winner at
each point is refined. None of this depends on the number of ranks.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from vegfire.arrays import Array
from vegfire.checkpoints import Journal
from vegfire.errors import InputError, SolverError
from vegfire.parallel import Comm, on_root, parallel_map, say, warn
from vegfire.paths.path import CanonicalPath
from vegfire.policy.accuracy import ACCURACY
from vegfire.policy.optimiser import Optimiser
from vegfire.policy.overviews import in_brief
from vegfire.policy.solution import best_plan
from vegfire.search.policies import EarlierPath
from vegfire.search.search import SEARCH
from vegfire.search.standings import Candidate, described, ranked
from vegfire.stack import MPI

#: So many steps lie between searched points. An optimum that is best on a shorter stretch alone can be missed.
STRIDE = 3
SEARCHED, BELOW, ABOVE = "search", "below", "above"

Row = dict[str, Any]
_NO_PLAN = dict.fromkeys(
    (
        *("value", "value_error", "converged", "simulated", "simulated_error", "best", "found_from", "mean"),
        *("from_below", "from_above", "sensitivities", "elasticities", "constraints", "baselines"),
    )
)


@dataclass(frozen=True)
class Optimum:
    """One on coarse grids, in a form that ranks can exchange."""

    point: int
    packed: Array
    origin: str
    estimate: float


class Sweep:
    """`pose` gives the problem at one of the rising `values` of the `key`, on some ranks. With `apart`, each rank has
    points of its own. Finished rows are kept in the `journal`."""

    def __init__(
        self,
        key: str,
        values: Sequence[float],
        pose: Callable[[float, Comm], Optimiser],
        comm: Comm,
        apart: bool,
        journal: Journal,
    ) -> None:
        self._key, self._values, self._pose, self._comm, self._journal = key, values, pose, comm, journal
        self._groups, self._group = (comm, MPI.COMM_SELF) if apart else (MPI.COMM_SELF, comm)
        self._searched = sorted({*range(0, len(values), STRIDE), len(values) - 1})

    def rows(self) -> list[Row]:
        """Collective."""
        points = range(len(self._values))
        done = on_root(self._comm, lambda: {k: x for k in points if (x := self._journal.recall(("row", k)))})
        left = [k for k in points if k not in done]
        needed = [k for k in self._searched if any(x in left for step in (-1, 0, 1) for x in self._way(k, step))]
        optima = [x for found in parallel_map(self._groups, self._carried_from, needed) for x in found]
        new = parallel_map(self._groups, lambda k: self._kept(k, [x for x in optima if x.point == k]), left)
        done |= dict(zip(left, new, strict=True))
        rivals = [done[k][1] for k in points]
        return [done[k][0] | {"jumps": k > 0 and self._jumps(k, rivals[k - 1], rivals[k])} for k in points]

    def _way(self, point: int, step: int) -> Iterator[int]:
        """The points to which a searched one is carried in this direction."""
        while 0 <= (point := point + step) < len(self._values):
            yield point
            if point in self._searched:
                return

    def _at(self, point: int) -> str:
        return f"{self._key} = {self._values[point]:g}"

    def _search(self, point: int, optimiser: Optimiser) -> list[Candidate]:
        say(f"{self._at(point)}: searching")
        with suppress(SolverError):
            optimiser.run_search()
        return [replace(x, origin=SEARCHED) for x in optimiser.finalists[:1]]

    def _carried_from(self, point: int) -> list[Optimum]:
        """Whatever fails here is left for the point's own row to explain."""
        found = []
        with suppress(InputError, SolverError):
            first = self._pose(self._values[point], self._group)
            for leader in self._search(point, first):
                found.append(Optimum(point, leader.path.packed(), SEARCHED, leader.estimate))
                for step in (-1, 1):
                    found += self._carried(first.provisional(leader), self._way(point, step), step)
        return found

    def _carried(self, path: CanonicalPath, points: Iterator[int], step: int) -> Iterator[Optimum]:
        with suppress(InputError, SolverError):
            for point in points:
                optimiser = self._pose(self._values[point], self._group)
                optimiser.go_uphill_from(EarlierPath(optimiser.system, path), self._at(point - step))
                if not optimiser.finalists:
                    return
                leader = optimiser.finalists[0]
                yield Optimum(point, leader.path.packed(), BELOW if step > 0 else ABOVE, leader.estimate)
                path = optimiser.provisional(leader)

    def _kept(self, point: int, optima: Sequence[Optimum]) -> tuple[Row, list[str]]:
        try:
            entries, rivals = self._best(point, optima)
        except (InputError, SolverError) as error:
            warn(f"there is no plan at {self._at(point)}: {error}")
            entries, rivals = {"status": str(error)}, []
        result = {"parameter": self._values[point], **_NO_PLAN, **entries}, rivals
        on_root(self._group, lambda: self._journal.keep(("row", point), result))
        return result

    def _best(self, point: int, optima: Sequence[Optimum]) -> tuple[Row, list[str]]:
        """The row's entries, and the origins that have led to another and lesser optimum."""
        optimiser = self._pose(self._values[point], self._group)
        system, options = optimiser.system, optimiser.options
        field = ranked(optimiser.unpacked(x.packed, x.origin, x.estimate) for x in optima)
        if point not in self._searched and not _agree(field):
            field = ranked([*field, *self._search(point, optimiser)])
        if field:
            earlier = EarlierPath(system, optimiser.provisional(field[0]))
            earlier.label = f"for {self._at(point)}"
            options = replace(options, earlier=earlier)
        plan = best_plan(system, optimiser.start, options, refine=True)
        assert plan.value is not None and plan.errors is not None
        say(f"{self._at(point)}: J = {plan.value:.6g}", lasting=True)
        if plan.errors.total > max(system.tolerance * plan.errors.size, ACCURACY.negligible):
            warn(f"at {self._at(point)} the estimated error, {plan.errors.total:.2g}, is above the tolerance")
        least, standings = system.tolerance * plan.errors.size, described(field)
        entries = _entries(plan) | {"found_from": field[0].origin if field else SEARCHED}
        if system.management:  # the optima that were carried along are those without it
            return entries | {"decisions": plan.outcome.details["decisions"]}, []
        entries |= {f"from_{x['origin']}": plan.value - x["behind"] for x in standings if x["origin"] != SEARCHED}
        return entries, [x["origin"] for x in standings if x["differs_on"] and x["behind"] > least]

    def _jumps(self, point: int, rivals_before: Sequence[str], rivals: Sequence[str]) -> bool:
        """Whether the best plan of this point or the one before, carried to the other, is a lesser optimum there."""
        upward = SEARCHED if point - 1 in self._searched else BELOW
        downward = SEARCHED if point in self._searched else ABOVE
        return (BELOW in rivals and upward not in rivals_before) or (ABOVE in rivals_before and downward not in rivals)


def _agree(field: Sequence[Candidate]) -> bool:
    """Whether both directions have come, and to one optimum."""
    if len(field) < 2:
        return False
    second = described(field)[1]
    return not second["differs_on"] and second["behind"] < SEARCH.estimate_error * abs(second["estimate"])


def _entries(plan: CanonicalPath) -> Row:
    names = "status", "value", "value_error", "converged", "simulated", "simulated_error"
    entries = {name: getattr(plan, name) for name in (*names, "sensitivities", "elasticities", "constraints")}
    means, model = plan.discounted_means(), plan.system.model
    shown = *model.states, *model.controls, *plan.readout.quantity_names
    return entries | {"baselines": plan.baselines, "best": in_brief(plan.target), "mean": {x: means[x] for x in shown}}
