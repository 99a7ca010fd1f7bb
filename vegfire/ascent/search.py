"""The search for the best local optimum, on coarse grids: a race between first guesses, and then local moves."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from vegfire import __version__
from vegfire.arrays import Array
from vegfire.ascent import moves
from vegfire.ascent.proximal import climb, proximal
from vegfire.ascent.flat_optima import flat_optima
from vegfire.ascent.guesses import FirstGuess, patterned_guesses, plain_guesses, towards
from vegfire.ascent.keeping import Keeper
from vegfire.ascent.sites import Sites
from vegfire.ascent.template import Kind, Template, best_templates
from vegfire.ascent.trajectory import Trajectory, is_unstable
from vegfire.checkpoints import Journal, storable
from vegfire.discrete.fields import OnLevels
from vegfire.parallel import Clock, parallel_map, say, total
from vegfire.spacetime.grading import Grading
from vegfire.steady.state import SteadyState
from vegfire.system import CanonicalSystem

#: The search's horizon in units of 1 / rho, and its intervals, by dimension. In one they are cheap, and are spread so
#: as to resolve late events too.
HORIZON, INTERVALS = {1: 8, 2: 6}, {1: 40, 2: 16}
#: The steps of the flow in each heat of the race. After each, this share of the guesses goes on, but at least the last
#: number.
HEATS, GOING_ON, FINALISTS = (16, 16, 24), 0.5, 3
FINAL_INTERVALS = 24
#: Guesses that are flowed between two checkpoints.
BATCH = 4
#: The steps after a round's moves, and after those that paid have been put together.
MOVE_STEPS, COMBINED_STEPS = int(os.environ.get("MS", 28)), 12
#: A move has paid if it gains this share of the tolerance, for the land that it has to itself.
LEAST_GAIN = 0.3
#: Two paths differ at a place if their states there are this far apart, in scaled units and over discounted time.
DIFFERENT = 0.2
#: They are one optimum, or mirror images, if the mean squares of all their unknowns agree to this share.
ALIKE = 3e-3
#: A path has come to its target if it ends this near it, in scaled units.
ARRIVED = 0.15
LISTED_LEADERS = 5
#: The search is saved once this many seconds have passed, or this many times as long as saving took.
SAVING_SECONDS, SAVING_RATIO = 1.0, 20


@dataclass(frozen=True)
class Effort:
    """Guesses with a pattern; rounds of moves; and the trials that each round makes side by side."""

    guesses: int
    rounds: int
    trials: int

    @classmethod
    def on(cls, system: CanonicalSystem) -> Effort:
        """On wider land a round holds more moves, and guesses differ less in their mean."""
        if system.plan.study.dimension == 1:
            return cls(6, 2, 2)
        if system.plan.is_large:
            return cls(6, int(os.environ.get("RO", 16)), 1)
        return cls(12, int(os.environ.get("RO", 16)), 2)


@storable
@dataclass
class Entry:
    """A guess in the race. It was aimed at the state `aim`, if that is set."""

    origin: str
    estimate: float
    aim: str | None = None


@storable
@dataclass
class Race:
    """The `entries` still in the race, the best first; and for each state aimed at, what its guess came to be worth and
    whether it ended there."""

    stages: int = 0
    entries: list[Entry] = field(default_factory=list)
    aimed: dict[str, tuple[float, bool]] = field(default_factory=dict)
    guesses: int = 0
    moves: int = 0
    moves_kept: int = 0
    gain_by_moves: float = 0.0


class Search:
    """`paths` go with `progress.entries`. Each of the `targets` gets a guess too, which stays to the end if it comes to
    that state. All is collective over the system's ranks."""

    def __init__(self, system: CanonicalSystem, start: OnLevels, seed: int, targets: Sequence[SteadyState] = ()) -> None:
        levels, level = system.levels, system.levels.coarse
        self._system, self._seed, self._groups = system, seed, levels.search_layout.time
        self._effort, self._targets = Effort.on(system), {x.id: x for x in targets}
        onset = Grading.onset_for(system.problem.scales.rate, level.rho)
        grading = Grading(onset, level.rho, HORIZON[level.dimension] / level.rho, late_events=level.dimension == 1)
        shape = INTERVALS[level.dimension], *level.shape
        self._like = Trajectory(level, grading, self._coarsened(start.search), np.broadcast_to(0.0, shape))
        self.progress, self.paths, self.out_of_time = Race(), list[Trajectory](), False
        ripple = np.cos(level.space.own)[:, None]
        marks = [level.space.mean(x) for x in (self._like.start, self._like.start**2, ripple * self._like.start)]
        key = "ascent", np.array(marks), seed, [(x.id, f"{x.value:.3e}") for x in targets]
        # The study's own mesh is no part of this, so that a run which refines it need not search again.
        identity = [__version__, system.problem.content(), system.plan.asked, level.node_count, system.tolerance]
        self._keeper = Keeper(Journal(system.checkpoints, identity), key, level.space, levels.search_layout)

    def run(self, clock: Clock, on_leader: Callable[[Trajectory, Entry], None]) -> None:
        """Until it is done, or there is a leader and the `clock` has run out. `on_leader` hears of better ones."""
        if known := self._keeper.recall():
            self.progress, self.paths = known[0], [replace(self._like, u=u) for u in known[1]]
            say(f"optimising: resumed with J about {self.progress.entries[0].estimate:.6g}")
        told, due = -math.inf, 0.0
        for stage in itertools.islice(self._stages(), self.progress.stages, None):
            if self.paths and clock.has_run_out():
                self.out_of_time = True
                break
            stage()
            self.progress.stages += 1
            if self.paths and (now := clock.elapsed()) >= due and clock.elapsed() > SAVING_SECONDS:
                self._keeper.keep(self.progress, [path.u for path in self.paths])
                if self.progress.entries[0].estimate > told:
                    on_leader(self.paths[0], self.progress.entries[0])
                told, due = self.progress.entries[0].estimate, now + max(SAVING_SECONDS, SAVING_RATIO * (clock.elapsed() - now))
        self._keeper.keep(self.progress, [path.u for path in self.paths])

    def leaders(self) -> list[tuple[Trajectory, Entry]]:
        """The distinct optima, the best first."""
        distinct: list[tuple[Trajectory, Entry]] = []
        for path, entry in zip(self.paths, self.progress.entries, strict=True):
            if not any(_are_alike(path, other) for other, _ in distinct):
                distinct.append((path, entry))
        return distinct

    def finalists(self, error: float) -> list[tuple[Trajectory, Entry]]:
        """The leaders. Those within this relative `error` of the best are ranked again on a finer time mesh, since a
        policy can gain from the faults of a coarse one."""
        leaders = self.leaders()
        close = [x for x in leaders[:FINALISTS] if x[1].estimate > leaders[0][1].estimate - error * abs(x[1].estimate)]
        if len(close) < 2 or self._like.level.dimension == 1:
            return leaders
        finer = [path.remeshed(path.grading, FINAL_INTERVALS) for path, _ in close]
        values = parallel_map(self._groups, lambda path: climb(path, HEATS[0]).estimate(), finer)
        return [close[k] for k in _order(values)] + leaders[len(close) :]

    def arrivals(self) -> dict[str, tuple[Trajectory, float]]:
        """For each target that its guess has come to, that path and its estimate."""
        pairs = zip(self.paths, self.progress.entries, strict=True)
        return {x.aim: (path, x.estimate) for path, x in pairs if x.aim and self.progress.aimed[x.aim][1]}

    def summary(self) -> dict[str, Any]:
        """What was tried, and how the leaders differ from the best."""
        progress, leaders, s = self.progress, self.leaders()[:LISTED_LEADERS], self._like.level.states
        rows = []
        for path, entry in leaders:
            squares = np.einsum("k,kni->n", path.shares, (path.u[..., :s] - leaders[0][0].u[..., :s]) ** 2)
            differing = float(path.level.space.mean(squares > DIFFERENT**2))
            behind = leaders[0][1].estimate - entry.estimate
            rows.append({"origin": entry.origin, "estimate": entry.estimate, "behind": behind, "differs_on": differing})
        counts = {name: getattr(progress, name) for name in ("guesses", "moves", "moves_kept", "gain_by_moves")}
        rest = {"seed": self._seed, "out_of_time": self.out_of_time, "nodes": self._like.level.node_count}
        return counts | rest | {"leaders": rows}

    @property
    def _is_cheap(self) -> bool:
        """Whether a guess that the flow has lost is worth a try by the proximal method."""
        return not self._templates or self._like.level.dimension == 1

    def _coarsened(self, values: Array) -> Array:
        search, coarse = self._system.levels.search, self._system.levels.coarse
        return values if coarse is search else search.space.coarsen(values, coarse.space)

    @cached_property
    def _templates(self) -> list[Template]:
        templates = best_templates(self._like, self._system.plan.coarse_spacing, self._system.comm)
        for x in templates:
            say(f"on a small cell, {x.kind.value} {x.spacing:.3g} apart are worth about {x.value:.6g}")
        return templates

    @cached_property
    def _feature(self) -> Template:
        return next((x for x in self._templates if x.kind is not Kind.STRIPES), self._templates[0])

    @cached_property
    def _sites(self) -> Sites:
        return Sites(self._like.level.space, self._feature.spacing)

    def _stages(self) -> Iterator[Callable[[], None]]:
        guesses: list[FirstGuess] = []
        if self._templates:
            patterned = patterned_guesses(self._like, self._templates, self._sites, self._seed)
            guesses += itertools.islice(patterned, self._effort.guesses)
        guesses += plain_guesses(self._like, flat_optima(self._like, self._system.comm), self._seed)
        aims: list[str | None] = [None] * len(guesses)
        for name, target in self._targets.items():
            guesses.append(FirstGuess(f"the steady state {name}", partial(towards, self._like, self._end_of(target))))
            aims.append(name)
        for first in range(0, len(guesses), BATCH):
            yield partial(self._enter, guesses[first : first + BATCH], aims[first : first + BATCH])
        for steps in HEATS[1:] if self._templates else ():
            yield partial(self._heat, steps)
        for number in range(self._effort.rounds if self._templates else 0):
            yield partial(self._round_of_moves, number)

    def _end_of(self, target: SteadyState) -> Array:
        return self._coarsened(target.solved.root.u)

    def _enter(self, guesses: Sequence[FirstGuess], aims: Sequence[str | None]) -> None:
        steps = HEATS[0] if self._templates else sum(HEATS)
        results = parallel_map(self._groups, lambda guess: _flowed(guess.make(), steps, True, may_retry=self._is_cheap), guesses)
        entries = [Entry(x.origin, value, aim) for x, aim, (_, value) in zip(guesses, aims, results, strict=True)]
        self.progress.guesses += len(guesses)
        self._rank([*self.progress.entries, *entries], [*(x.u for x in self.paths), *(u for u, _ in results)])
        self._say(f"{self.progress.guesses} guesses")

    def _heat(self, steps: int) -> None:
        """The better part of the race goes on. Of the rest, only those that are heading for their target stay."""
        entries, leaders = self.progress.entries, self.leaders()
        going_on = [entry for _, entry in leaders[: max(FINALISTS, math.ceil(GOING_ON * len(leaders)))]]
        chosen = [k for k, entry in enumerate(entries) if any(entry is x for x in going_on)]
        waiting = [k for k, x in enumerate(entries) if k not in chosen and x.aim and self.progress.aimed[x.aim][1]]
        results = parallel_map(self._groups, lambda k: _flowed(self.paths[k], steps, may_retry=self._is_cheap), chosen)
        advanced = [replace(entries[k], estimate=value) for k, (_, value) in zip(chosen, results, strict=True)]
        self._rank([*advanced, *(entries[k] for k in waiting)], [*(u for u, _ in results), *(self.paths[k].u for k in waiting)])
        self._say(f"{len(chosen)} guesses go on")

    def _round_of_moves(self, number: int) -> None:
        if not self.paths:
            return
        progress, leader, sites = self.progress, self.paths[0], self._sites

        def trial(index: int) -> moves.Trial:
            guess, centres = moves.moved(leader, self._feature, sites, np.random.default_rng([self._seed, number, index]))
            with np.errstate(all="ignore"):
                return moves.judged(leader, climb(guess, MOVE_STEPS, is_rough=True), sites, centres)

        trials, before = parallel_map(self._groups, trial, range(self._effort.trials)), progress.entries[0]
        least = LEAST_GAIN * self._system.tolerance * abs(before.estimate)
        progress.moves += sum(len(x.centres) for x in trials)
        merged, kept = moves.combined(leader, trials, sites, least / len(trials[0].centres))
        u, value = _flowed(merged, COMBINED_STEPS) if kept else (merged.u, -math.inf)
        if os.environ.get("DBG"):
            say(f"{[x.gains[x.gains > 0].sum().round(2) for x in trials]} {[np.isinf(x.gains).sum() for x in trials]} {kept} {value - before.estimate:.3f}")
        if value > before.estimate:
            progress.moves_kept, progress.gain_by_moves = progress.moves_kept + kept, progress.gain_by_moves + value - before.estimate
            is_first = not before.origin.endswith(_MOVED)
            improved = Entry(before.origin + _MOVED * is_first, value)
            others = slice(0 if is_first else 1, None)
            self._rank([improved, *progress.entries[others]], [u, *(x.u for x in self.paths[others])])
        self._say(f"{progress.moves_kept} of {progress.moves} moves have paid")

    def _rank(self, entries: Sequence[Entry], arrays: Sequence[Array]) -> None:
        """Sorts the race, and drops what has failed."""
        level = self._like.level
        for entry, u in zip(entries, arrays, strict=True):
            if entry.aim is not None:
                away = (u[-2] + u[-1]) / 2 - self._end_of(self._targets[entry.aim])
                has_arrived = math.isfinite(entry.estimate) and level.norm(away[:, : level.states]) < ARRIVED
                self.progress.aimed[entry.aim] = entry.estimate, has_arrived
        order = [k for k in _order([x.estimate for x in entries]) if math.isfinite(entries[k].estimate)]
        if os.environ.get("DBG"):
            say("\n".join(f"   {x.estimate:.6g} {x.origin}" for x in entries))
        self.progress.entries, self.paths = [entries[k] for k in order], [replace(self._like, u=arrays[k]) for k in order]

    def _say(self, news: str) -> None:
        best = f"J about {self.progress.entries[0].estimate:.6g}" if self.paths else "no path yet"
        say(f"optimising: {news}, {best}")


_MOVED = ", then local moves"


def _order(values: Sequence[float]) -> list[int]:
    """From the best down. Digits that may depend on the ranks do not count."""
    return sorted(range(len(values)), key=lambda k: -float(f"{values[k]:.5e}"))


def _flowed(path: Trajectory, steps: int, is_rough: bool = False, may_retry: bool = False) -> tuple[Array, float]:
    """The unknowns after the flow, and their estimate."""
    flowed = climb(path, steps, is_rough)
    if may_retry and not flowed.is_settled and not is_unstable(path.level):  # the path may cross unstable ground
        flowed = proximal(path, steps)
    return flowed.path.u, flowed.estimate()


def _are_alike(first: Trajectory, second: Trajectory) -> bool:
    level = first.level
    a, b = (total(level.comm, x.shares @ (level.space.weights @ x.u**2)) for x in (first, second))
    return bool(np.allclose(a, b, rtol=ALIKE, atol=ALIKE**2))
