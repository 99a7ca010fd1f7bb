"""The search for the best local optimum, on coarse grids: a race between first guesses, and then local moves.

The search magnifies a difference in the last digit into another optimum. So all that goes into a path is computed alike
on any number of ranks: rows are summed in the stored order, and means over the land are `rounded`.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from vegfire import __version__
from vegfire.arrays import Array, rounded
from vegfire.ascent import moves, time_grids
from vegfire.ascent.flat_optima import flat_optima
from vegfire.ascent.guesses import FirstGuess, patterned_guesses, plain_guesses, steady_guesses, towards
from vegfire.ascent.keeping import Keeper
from vegfire.ascent.proximal import climb, proximal
from vegfire.ascent.sites import Sites
from vegfire.ascent.standings import Candidate, best_first, described, distinct, ranked
from vegfire.ascent.template import Template, best_templates, feature_of
from vegfire.ascent.trajectory import Trajectory, can_flow
from vegfire.checkpoints import Journal, storable
from vegfire.discrete.fields import OnLevels
from vegfire.parallel import Clock, advance, parallel_map, say
from vegfire.spacetime.grading import Grading
from vegfire.steady.state import SteadyState
from vegfire.system import CanonicalSystem

#: The search's horizon in units of 1 / rho, and its intervals, by dimension. In one they are cheap, and are spread so
#: as to resolve late events too.
HORIZON, INTERVALS = {1: 8, 2: 6}, {1: 40, 2: 20}
#: Intervals start to grow this many times later than for a path to a target, since patterns take time to form.
LATER_ONSET = 2
#: The steps of the flow in each heat of the race. After each, this share of the guesses goes on, but at least the last
#: number.
HEATS, GOING_ON, FINALISTS = (16, 16, 24), 0.5, 3
#: The finalists are compared on this many times the intervals.
FINAL_INTERVALS = 1.4
#: The steps after a round's moves, and after those that paid have been put together.
MOVE_STEPS, COMBINED_STEPS = 28, 20
#: The rounds of moves, by dimension, on small land and on other land that is not large. On a plane few moves pay.
ROUNDS = {1: (2, 16), 2: (16, 32)}
#: A move has paid if it gains this share of the tolerance, for the land that it has to itself.
LEAST_GAIN = 0.3
#: A path has come to its target if it ends this near it, in scaled units.
ARRIVED = 0.15
#: On a search level of this many nodes, half the effort is all that users will wait for.
VAST_NODES = 100_000
#: The search is saved once this many seconds have passed, or this many times as long as saving took.
SAVING_SECONDS, SAVING_RATIO = 1.0, 20

_MOVED = ", then local moves"
T = TypeVar("T")


@dataclass(frozen=True)
class Effort:
    """Guesses with a pattern; rounds of moves; the trials that each round makes side by side; and the paths that are
    climbed side by side. None depends on the ranks, so that the answer does not."""

    guesses: int
    rounds: int
    trials: int
    batch: int

    @classmethod
    def on(cls, system: CanonicalSystem) -> Effort:
        """On wider land a round holds more moves, and guesses differ less in their mean."""
        if system.plan.study.dimension == 2 and not system.levels.coarse.suits_multigrid:
            return cls(2, 0, 1, 2)  # every step then takes sparse factors
        if system.plan.is_large:
            return cls(6, 12, 1, 1) if system.plan.search_nodes < VAST_NODES else cls(3, 4, 1, 1)
        dimension = system.plan.study.dimension
        return cls(6 * dimension, ROUNDS[dimension][not system.levels.is_small], 2, 4)


@storable
@dataclass
class Tally:
    """What has been done. `aimed` has, for each state aimed at, what its guess came to be worth and whether it ended
    there."""

    stages: int = 0
    guesses: int = 0
    moves: int = 0
    moves_kept: int = 0
    gain_by_moves: float = 0.0
    aimed: dict[str, tuple[float, bool]] = field(default_factory=dict)


class Search:
    """`candidates` has those still in the race, the best first. Each of the `targets` gets a guess too, which stays to
    the end if it comes to that state. All is collective over the system's ranks."""

    def __init__(
        self, system: CanonicalSystem, start: OnLevels, clock: Clock, seed: int, targets: Sequence[SteadyState] = ()
    ) -> None:
        levels, level, dimension = system.levels, system.levels.coarse.for_searching(), system.plan.study.dimension
        self._system, self._clock, self._seed, self._groups = system, clock, seed, levels.search_layout.time
        self._effort, self._ends = Effort.on(system), {x.id: self._coarsened(x.solved.root.u) for x in targets}
        onset = LATER_ONSET * Grading.onset_for(system.problem.scales.rate, level.slow_rate)
        horizon = level.end or HORIZON[dimension] / level.rho
        grading = Grading(onset, level.rho, horizon, dimension == 1, level.structure.is_open)
        grading, intervals = time_grids.for_search(level, grading, INTERVALS[dimension])
        blank, states = np.broadcast_to(0.0, (intervals, *level.shape)), self._coarsened(start.search)
        self._like = Trajectory(level, grading, states, blank)
        self.tally, self.candidates, self.out_of_time = Tally(), list[Candidate](), False
        # The study's own mesh is no part of the identity, so that a run which refines it need not search again.
        identity = [__version__, system.problem.content(), system.plan.asked, level.node_count, system.tolerance]
        marks = [level.space.mean(x) for x in (states, states**2, np.cos(level.space.own)[:, None] * states)]
        key = "ascent", np.array(marks), seed, [(x.id, f"{x.value:.3e}") for x in targets]
        self._keeper = Keeper(Journal(system.checkpoints, identity), key, level.space, levels.search_layout)

    def run(self, on_leader: Callable[[Candidate], object]) -> None:
        """Until it is done, or there is a leader and the clock has run out. `on_leader` hears of better ones."""
        self._resume()
        told, due = -math.inf, SAVING_SECONDS
        stages = list(self._stages())
        for stage in stages[self.tally.stages :]:
            if self._is_late():
                break
            stage()
            self.tally.stages += not self.out_of_time
            advance("optimising", self.tally.stages, len(stages), next((x.estimate for x in self.candidates), None))
            if self.candidates and (now := self._clock.elapsed()) >= due:
                self._keep()
                if self.candidates[0].estimate > told:
                    on_leader(self.candidates[0])
                told = self.candidates[0].estimate
                due = now + max(SAVING_SECONDS, SAVING_RATIO * (self._clock.elapsed() - now))
        advance("optimising", 1, 1)
        self._keep()

    def finalists(self, error: float) -> list[Candidate]:
        """The distinct optima. Those within this relative `error` of the best are ranked again on a finer time mesh,
        since a policy can gain from the faults of a coarse one."""
        leaders = distinct(self.candidates)
        close = [x for x in leaders[:FINALISTS] if x.estimate > leaders[0].estimate - error * abs(x.estimate)]
        if len(close) < 2 or self._like.level.dimension == 1 or self._is_late():
            return leaders

        def on_finer_mesh(candidate: Candidate) -> float:
            intervals = round(FINAL_INTERVALS * len(self._like.u))
            return climb(candidate.path.remeshed(self._like.grading, intervals), HEATS[0]).estimate()

        return [close[k] for k in best_first(parallel_map(self._groups, on_finer_mesh, close))] + leaders[len(close) :]

    def arrivals(self) -> dict[str, Candidate]:
        """For each target, the guess that has come to it, if any."""
        return {x.aim: x for x in self.candidates if x.aim and self.tally.aimed[x.aim][1]}

    def summary(self) -> dict[str, Any]:
        """What was tried, and how the leaders differ from the best."""
        counts = {name: getattr(self.tally, name) for name in ("guesses", "moves", "moves_kept", "gain_by_moves")}
        rest = {"seed": self._seed, "out_of_time": self.out_of_time, "nodes": self._like.level.node_count}
        return counts | rest | {"leaders": described(distinct(self.candidates))}

    # What the model reveals.

    @cached_property
    def _templates(self) -> list[Template]:
        templates = best_templates(self._like, self._system.plan.coarse_spacing, self._system.comm)
        for x in templates:
            say(f"on a small cell, {x.kind.value} {x.spacing:.3g} apart are worth about {x.value:.6g}")
        return templates

    @cached_property
    def _sites(self) -> Sites:
        return Sites(self._like.level.space, feature_of(self._templates).spacing)

    def _guesses(self) -> list[FirstGuess]:
        like, guesses = self._like, list[FirstGuess]()
        if self._templates:
            patterned = patterned_guesses(like, self._templates, self._sites, self._seed)
            guesses += itertools.islice(patterned, self._effort.guesses)
        guesses += plain_guesses(like, flat_optima(like, self._system.comm), self._seed)
        if like.level.structure.is_open and not (self._templates and like.level.dimension == 2):
            guesses += steady_guesses(like)
        return guesses + [FirstGuess(f"the state {x}", partial(towards, like, u), x) for x, u in self._ends.items()]

    # The stages, between which the search can be stopped and resumed.

    def _stages(self) -> Iterator[Callable[[], None]]:
        yield from (partial(self._enter, batch) for batch in self._batches(self._guesses()))
        if self._templates:
            yield from (partial(self._heat, steps) for steps in HEATS[1:])
            yield from (partial(self._round_of_moves, number) for number in range(self._effort.rounds))

    def _enter(self, guesses: Sequence[FirstGuess]) -> None:
        steps = HEATS[0] if self._templates else sum(HEATS)
        results = parallel_map(self._groups, lambda guess: self._climbed(guess.make(), steps, True), guesses)
        new = [self._candidate(x.origin, x.aim, *result) for x, result in zip(guesses, results, strict=True)]
        self.tally.guesses += len(guesses)
        self._stand([*self.candidates, *new], f"{self.tally.guesses} first guesses")

    def _heat(self, steps: int) -> None:
        """The better part of the race goes on. Of the rest, only those that are heading for their target stay."""
        leaders = distinct(self.candidates)
        going_on = leaders[: max(FINALISTS, math.ceil(GOING_ON * len(leaders)))]
        field = [x for x in self.arrivals().values() if x not in going_on]
        for batch in self._batches(going_on):
            if self._is_late():
                field += batch
                continue
            results = parallel_map(self._groups, lambda x: self._climbed(x.path, steps, False), batch)
            advanced = [self._candidate(x.origin, x.aim, *result) for x, result in zip(batch, results, strict=True)]
            field += [new if math.isfinite(new.estimate) else old for old, new in zip(batch, advanced, strict=True)]
        self._stand(field, f"{len(going_on)} guesses go on")

    def _round_of_moves(self, number: int) -> None:
        if not self.candidates:
            return
        (leader, *others), tally, sites = self.candidates, self.tally, self._sites

        def trial(index: int) -> moves.Trial:
            random = np.random.default_rng([self._seed, number, index])
            guess, centres = moves.moved(leader.path, feature_of(self._templates), sites, random)
            return moves.judged(leader.path, climb(guess, MOVE_STEPS, is_rough=True), sites, centres)

        trials = parallel_map(self._groups, trial, range(self._effort.trials))
        least_gain = LEAST_GAIN * self._system.tolerance * abs(leader.estimate) / len(trials[0].centres)
        guess, kept = moves.combined(leader.path, trials, sites, least_gain)
        tally.moves += sum(len(x.centres) for x in trials)
        field = self.candidates
        if kept and (value := (climbed := climb(guess, COMBINED_STEPS, is_rough=True)).estimate()) > leader.estimate:
            tally.moves_kept += kept
            tally.gain_by_moves += value - leader.estimate
            # The optimum from before any move stays listed, to show what the moves were worth.
            origin = leader.origin.removesuffix(_MOVED) + _MOVED
            field = [Candidate(climbed.path, origin, value), *(others if origin == leader.origin else field)]
        self._stand(field, f"{tally.moves_kept} of {tally.moves} local moves have paid")

    def _climbed(self, path: Trajectory, steps: int, is_rough: bool) -> tuple[Array, float]:
        """The unknowns and their estimate. Where that is cheap, the proximal method takes over a path that the flow has
        lost, as on unstable ground."""
        climbed, is_cheap = climb(path, steps, is_rough), not self._templates or path.level.dimension == 1
        if is_cheap and not climbed.is_settled and can_flow(path.level):
            climbed = proximal(path, steps)
        return climbed.path.u, climbed.estimate()

    def _candidate(self, origin: str, aim: str | None, u: Array, estimate: float) -> Candidate:
        level = self._like.level
        if aim is not None:
            away = ((u[-2] + u[-1]) / 2 - self._ends[aim])[:, : level.states]
            self.tally.aimed[aim] = estimate, math.isfinite(estimate) and level.norm(away) < ARRIVED
        return Candidate(replace(self._like, u=u), origin, estimate, aim)

    def _stand(self, field: Sequence[Candidate], news: str) -> None:
        self.candidates = ranked(field)
        say(f"optimising: {news}; " + (f"J about {self.candidates[0].estimate:.6g}" if self.candidates else "no path"))

    def _batches(self, things: Sequence[T]) -> list[Sequence[T]]:
        return [things[k : k + self._effort.batch] for k in range(0, len(things), self._effort.batch)]

    def _is_late(self) -> bool:
        self.out_of_time = bool(self.candidates) and self._clock.has_run_out()
        return self.out_of_time

    def _coarsened(self, values: Array) -> Array:
        search, coarse = self._system.levels.search, self._system.levels.coarse
        return rounded(values if coarse is search else search.space.coarsen(values, coarse.space))

    def _keep(self) -> None:
        labels = [(x.origin, x.estimate, x.aim) for x in self.candidates]
        self._keeper.keep([self.tally, labels], [x.path.u for x in self.candidates])

    def _resume(self) -> None:
        if known := self._keeper.recall():
            (self.tally, labels), arrays = known
            paths = (replace(self._like, u=u) for u in arrays)
            self._stand([Candidate(path, *x) for path, x in zip(paths, labels, strict=True)], "resumed")
