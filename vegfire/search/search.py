"""The search for the best local optimum, on coarse grids: a race between first guesses, and then local moves.

The search magnifies a difference in the last digit into another optimum. So all that goes into a path is computed alike
on any number of ranks: rows are summed in the stored order, and means over the land are `rounded`.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from vegfire import __version__
from vegfire.arrays import Array, rounded
from vegfire.ascent.climbing import Insistence, climb, uphill
from vegfire.ascent.flow import can_flow
from vegfire.checkpoints import Journal, fingerprint, storable
from vegfire.discrete.fields import OnLevels
from vegfire.errors import CannotKeep
from vegfire.parallel import Clock, advance, parallel_map, say
from vegfire.paths.ends import ENDS
from vegfire.paths.trajectory import Trajectory
from vegfire.problem.structure import SOFTNESS
from vegfire.refinement import time_grids
from vegfire.search import moves
from vegfire.search.checkpoints import Keeper
from vegfire.search.flat_optima import FlatOptimum, flat_optima
from vegfire.search.guesses import FirstGuess, patterned_guesses, plain_guesses, steady_guesses, towards
from vegfire.search.sites import Sites
from vegfire.search.standings import Candidate, best_first, described, distinct, ranked
from vegfire.search.template import Template, best_templates, feature_of
from vegfire.spacetime.grading import Grading
from vegfire.steady.state import SteadyState
from vegfire.system import CanonicalSystem
from vegfire.tuning import ByDimension


@dataclass(frozen=True)
class RaceSettings:
    #: The horizon, in units of 1 / rho, and its intervals. On a line they are cheap, and resolve late events too.
    horizon: ByDimension[float] = ByDimension(line=8, plane=6)
    intervals: ByDimension[int] = ByDimension(line=40, plane=20)
    #: Intervals start to grow this many times later than for a path to a target, since patterns take time to form.
    later_onset: float = 2
    #: The steps of the flow in the first two heats of the race; the last has half as many again. After each, this
    #: share of the guesses goes on, but at least the `finalists`.
    heat_steps: int = 16
    going_on: float = 0.5
    finalists: int = 3
    #: The finalists are compared on this many times the intervals, if they are within `estimate_error` of the best.
    final_intervals: float = 1.4
    estimate_error: float = 1e-3
    #: The steps after a round's moves, and after those that paid have been put together.
    move_steps: int = 28
    combined_steps: int = 20
    #: A move has paid if it gains this share of the tolerance, for the land that it has to itself.
    least_gain: float = 0.3
    #: The rounds of moves end once so many trials in a row have gained nothing. By then most places have had a few.
    patience: int = 12


SEARCH = RaceSettings()
#: The search is saved once this many seconds have passed, and so seldom that it takes no more than this share of the
#: time.
SAVING_SECONDS = 1.0
SAVING_SHARE = 0.05

_MOVED = ", then local moves"
T = TypeVar("T")
#: A path `packed`, its estimate, and why it is infeasible if it is.
Climb = tuple[Array, float, CannotKeep | None]


def blank_path(system: CanonicalSystem, start: OnLevels) -> Trajectory:
    """One with no unknowns yet, on the grids of the search."""
    # Where the flow cannot serve, a state grows by itself. It would outgrow a plane's long, late intervals.
    level, dimension = system.levels.coarse.for_searching(), system.strategy.dimension if system.strategy.flows else 1
    onset = SEARCH.later_onset * Grading.onset_for(system.problem.scales.rate, level.slow_rate)
    horizon = level.end or SEARCH.horizon[dimension] / level.rho
    grading = Grading(onset, level.rho, horizon, dimension == 1, level.structure.is_open)
    grading, intervals = time_grids.for_search(level, grading, SEARCH.intervals[dimension], system.strategy.growth)
    blank = np.broadcast_to(0.0, (intervals, *level.shape))
    return Trajectory(system.strategy, level, grading, _coarsened(system, start.search), blank)


def _coarsened(system: CanonicalSystem, values: Array) -> Array:
    search, coarse = system.levels.search, system.levels.coarse
    return rounded(values if coarse is search else search.space.coarsen(values, coarse.space))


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
    trials_in_vain: int = 0
    aimed: dict[str, tuple[float, bool]] = field(default_factory=dict)


class Search:
    """`candidates` has those still in the race, the best first. Each target of a run gets a guess too, which stays to
    the end if it comes to that state. Its paths are `like` the `blank_path`. All is collective over the system's
    ranks."""

    def __init__(self, system: CanonicalSystem, like: Trajectory, clock: Clock, seed: int) -> None:
        self._system, self._like, self._clock, self._seed = system, like, clock, seed
        self._groups, self._effort = system.levels.search_layout.time, system.strategy.effort
        self.tally, self.candidates, self.out_of_time = Tally(), list[Candidate](), False
        #: Why a guess could not keep the constraints, if any could not.
        self.infeasible: CannotKeep | None = None

    def enter_alone(self, origin: str, guess: Trajectory) -> None:
        """In place of a run."""
        self.tally.guesses = 1
        result = self._climbed(
            guess,
            2 * SEARCH.heat_steps,
            True,
            Insistence.NEVER if guess.strategy.has_neutral_modes else Insistence.ALWAYS,
        )
        self._stand([self._candidate(origin, None, *result)], origin)

    def run(
        self,
        on_leader: Callable[[Candidate], object],
        targets: Sequence[SteadyState] = (),
        given: Sequence[tuple[str, Array]] = (),
    ) -> None:
        """Until it is done, or there is a leader and the clock has run out. `on_leader` hears of better ones. The
        guesses that are `given`, by their origins and unknowns, come first."""
        system, level, self._given = self._system, self._like.level, given
        self._ends = {x.id: _coarsened(system, x.solved.on_search.u) for x in targets}
        # The study's mesh and softness are no part of the identity, so a run which refines them need not search again.
        problem = system.problem.at(SOFTNESS, level.softness) if level.is_soft else system.problem
        identity = [__version__, problem.content(), system.plan.asked, level.node_count, system.tolerance]
        start, *ends = (level.space.gather(x) for x in (self._like.start, *self._ends.values()))
        key = "ascent", fingerprint(start), self._seed, list(self._ends), ends, [level.space.mean(u) for _, u in given]
        self._keeper = Keeper(Journal(system.checkpoints, identity), key, level.space, system.levels.search_layout)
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
                due = now + max(SAVING_SECONDS, (self._clock.elapsed() - now) / SAVING_SHARE)
        advance("optimising", 1, 1)
        self._keep()

    def finalists(self) -> list[Candidate]:
        """The distinct optima. Those that are close to the best are ranked again on a finer time mesh,
        since a policy can gain from the faults of a coarse one."""
        leaders = distinct(self.candidates)
        close = [
            x
            for x in leaders[: SEARCH.finalists]
            if x.estimate > leaders[0].estimate - SEARCH.estimate_error * abs(x.estimate)
        ]
        if len(close) < 2 or self._like.level.dimension == 1 or self._is_late():
            return leaders

        def on_finer_mesh(candidate: Candidate) -> float:
            intervals = round(SEARCH.final_intervals * len(self._like.u))
            return uphill(candidate.path.remeshed(self._like.grading, intervals), SEARCH.heat_steps).estimate()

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
    def _flat_optima(self) -> list[FlatOptimum]:
        return flat_optima(self._like, self._system.comm)

    @cached_property
    def _templates(self) -> list[Template]:
        spacing, flat_value = self._system.plan.coarse_spacing, self._flat_optima[0].value
        templates = best_templates(self._like, spacing, flat_value, self._system.comm)
        for x in templates:
            say(f"on a small cell, {x.kind.value} {x.spacing:.3g} apart are worth about {x.value:.6g}")
        return templates

    @cached_property
    def _sites(self) -> Sites:
        return Sites(self._like.level.space, feature_of(self._templates).spacing)

    def _guesses(self) -> list[FirstGuess]:
        like = self._like
        guesses = [FirstGuess(origin, partial(like.unpacked, u)) for origin, u in self._given]
        if self._templates:
            patterned = patterned_guesses(like, self._templates, self._sites, self._seed)
            guesses += itertools.islice(patterned, self._effort.pattern_guesses)
        guesses += plain_guesses(like, self._flat_optima, self._seed)
        if like.level.structure.is_open and not (self._templates and like.level.dimension == 2):
            guesses += steady_guesses(like, self._system.levels.coarse.for_searching())
        return guesses + [FirstGuess(f"the state {x}", partial(towards, like, u), x) for x, u in self._ends.items()]

    # The stages, between which the search can be stopped and resumed.

    def _stages(self) -> Iterator[Callable[[], None]]:
        guesses = self._guesses()
        # A pattern keeps drifting, so nothing is gained by finishing its ascent.
        insistence = Insistence.NEVER if self._templates else Insistence.TO_FINISH
        yield from (partial(self._enter, batch, insistence) for batch in self._batches(guesses))
        yield partial(self._rescue, guesses)
        if self._templates:
            yield from (partial(self._heat, steps) for steps in (SEARCH.heat_steps, 3 * SEARCH.heat_steps // 2))
            yield from (partial(self._round_of_moves, number) for number in range(self._effort.rounds_of_moves))

    def _enter(self, guesses: Sequence[FirstGuess], insistence: Insistence) -> None:
        steps = SEARCH.heat_steps * (1 if self._templates else 4)
        results = parallel_map(
            self._groups, lambda guess: self._climbed(guess.make(), steps, True, insistence), guesses
        )
        new = [self._candidate(x.origin, x.aim, *result) for x, result in zip(guesses, results, strict=True)]
        self.tally.guesses += len(guesses)
        self._stand([*self.candidates, *new], f"{self.tally.guesses} first guesses")

    def _rescue(self, guesses: Sequence[FirstGuess]) -> None:
        """If the flow has lost every guess, the monotone ascent takes the first few."""
        if not self.candidates and can_flow(self._like):
            for batch in (guesses[:1], guesses[1 : SEARCH.finalists]):
                if not self.infeasible:
                    self._enter(batch, Insistence.ALWAYS)

    def _heat(self, steps: int) -> None:
        """The better part of the race goes on. Of the rest, only those that are heading for their target stay."""
        leaders = distinct(self.candidates)
        going_on = leaders[: max(SEARCH.finalists, math.ceil(SEARCH.going_on * len(leaders)))]
        field = [x for x in self.arrivals().values() if x not in going_on]
        for batch in self._batches(going_on):
            if self._is_late():
                field += batch
                continue
            results = parallel_map(self._groups, lambda x: self._climbed(x.path, steps, False, Insistence.NEVER), batch)
            advanced = [self._candidate(x.origin, x.aim, *result) for x, result in zip(batch, results, strict=True)]
            field += [new if math.isfinite(new.estimate) else old for old, new in zip(batch, advanced, strict=True)]
        self._stand(field, f"{len(going_on)} guesses go on")

    def _round_of_moves(self, number: int) -> None:
        if not self.candidates or self.tally.trials_in_vain >= SEARCH.patience:
            return
        (leader, *others), tally, sites = self.candidates, self.tally, self._sites

        def trial(index: int) -> moves.Trial:
            random = np.random.default_rng([self._seed, number, index])
            guess, centres = moves.moved(leader.path, feature_of(self._templates), sites, random)
            return moves.judged(leader.path, uphill(guess, SEARCH.move_steps, is_rough=True), sites, centres)

        trials = parallel_map(self._groups, trial, range(self._effort.trials))
        least_gain = SEARCH.least_gain * self._system.tolerance * abs(leader.estimate) / len(trials[0].centres)
        guess, kept = moves.combined(leader.path, trials, sites, least_gain)
        tally.moves += sum(len(x.centres) for x in trials)
        tally.trials_in_vain += len(trials)
        field = self.candidates
        if (
            kept
            and (value := (climbed := uphill(guess, SEARCH.combined_steps, is_rough=True)).estimate()) > leader.estimate
        ):
            tally.moves_kept, tally.trials_in_vain = tally.moves_kept + kept, 0
            tally.gain_by_moves += value - leader.estimate
            # The optimum from before any move stays listed, to show what the moves were worth.
            origin = leader.origin.removesuffix(_MOVED) + _MOVED
            field = [Candidate(climbed.path, origin, value), *(others if origin == leader.origin else field)]
        self._stand(field, f"{tally.moves_kept} of {tally.moves} local moves have paid")

    def _climbed(self, path: Trajectory, steps: int, is_rough: bool, insistence: Insistence) -> Climb:
        try:
            climbed = climb(path, steps, is_rough, insistence)
        except CannotKeep as error:
            return path.u, -math.inf, error
        return climbed.path.packed(), climbed.estimate(), None

    def _candidate(
        self, origin: str, aim: str | None, packed: Array, estimate: float, error: CannotKeep | None
    ) -> Candidate:
        path, self.infeasible = self._like.unpacked(packed), error or self.infeasible
        if aim is not None:
            away = ((path.u[-2] + path.u[-1]) / 2 - self._ends[aim])[:, : path.level.states]
            self.tally.aimed[aim] = estimate, math.isfinite(estimate) and path.level.space.norm(away) < ENDS.arrived
        return Candidate(path, origin, estimate, aim)

    def _stand(self, field: Sequence[Candidate], news: str) -> None:
        self.candidates = ranked(field)
        say(f"optimising: {news}; " + (f"J about {self.candidates[0].estimate:.6g}" if self.candidates else "no path"))

    def _batches(self, things: Sequence[T]) -> list[Sequence[T]]:
        return [things[k : k + self._effort.batch] for k in range(0, len(things), self._effort.batch)]

    def _is_late(self) -> bool:
        self.out_of_time = bool(self.candidates) and self._clock.has_run_out()
        return self.out_of_time

    def _keep(self) -> None:
        labels = [(x.origin, x.estimate, x.aim) for x in self.candidates]
        self._keeper.keep([self.tally, labels], [x.path.packed() for x in self.candidates])

    def _resume(self) -> None:
        if known := self._keeper.recall():
            (self.tally, labels), arrays = known
            paths = map(self._like.unpacked, arrays)
            self._stand([Candidate(path, *x) for path, x in zip(paths, labels, strict=True)], "resumed")
