"""`optimise` and `solve`: the best plan, and on small land the steady states and the paths to them."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from vegfire.discrete.fields import Field
from vegfire.discrete.strategy import Land
from vegfire.errors import InputError, SolverError
from vegfire.parallel import say
from vegfire.paths.errors import ErrorBudget
from vegfire.paths.path import CanonicalPath
from vegfire.periodic.cycle import Cycle
from vegfire.policy.accuracy import within_tolerance
from vegfire.policy.baselines import baselines
from vegfire.policy.confirmation import confirmed
from vegfire.policy.guesses import Guess, search_options
from vegfire.policy.listed_paths import ListedPaths
from vegfire.policy.managed import managed_plan
from vegfire.policy.optimiser import Optimiser, SearchOptions
from vegfire.policy.pricing import Pricing
from vegfire.policy.ranking import CandidateTargets, rank
from vegfire.search.policies import TOLERANCE
from vegfire.steady.discovery import discover
from vegfire.steady.sources import Source, as_field
from vegfire.steady.state import SteadyState
from vegfire.system import CanonicalSystem

#: The search for steady states may use this share of the seconds.
LISTING_SHARE = 1 / 3


@dataclass
class Solution:
    """What `solve` has found.

    Attributes:
        states: The steady states.
        paths: The most valuable first, and those that failed last.
        states_left_out: Why there is no list of steady states, if so.
    """

    states: list[SteadyState] = field(default_factory=list)
    paths: list[CanonicalPath] = field(default_factory=list)
    states_left_out: str = ""
    #: What the search for an optimum has tried.
    searched: dict[str, Any] = field(default_factory=dict)
    #: The periodic states at which paths end.
    cycles: list[Cycle] = field(default_factory=list)

    @property
    def best(self) -> CanonicalPath | None:
        """The most valuable plan; None if there is none."""
        return next((path for path in self.paths if path.value is not None), None)


class Observer:
    """Hears of each result as it is found."""

    def found(self, result: Any) -> None:
        """A state, a list of them, or a path."""

    def provisional(self, path: CanonicalPath) -> None:
        """The best policy so far."""

    def has_path(self, target: SteadyState) -> float | None:
        """The value of a path to this target that need not be computed again."""
        return None


def optimise(
    system: CanonicalSystem,
    start: Source = "flat",
    *,
    seconds: float | None = None,
    seed: int = 0,
    guess: Guess | None = None,
    refine: bool = False,
) -> CanonicalPath:
    """The best plan that is found, confirmed by a simulation. If no path converges, it is the best simulated policy.

    Args:
        system: The model on its land.
        start: The states at t = 0.
        seconds: Ends the search, after which its leader is refined.
        seed: That of the search's random choices.
        guess: A path, computed or stored, to begin from in place of a search; or a dictionary with a number, formula
            or map for each control, as one more first guess.
        refine: Whether to go on as the command does: to solve again on a finer mesh if the tolerance needs it, which
            the result's `system` then has, and to hold the plan against the simpler policies of its `baselines`.

    Raises:
        SolverError: If the problem is unbounded or infeasible.
    """
    return best_plan(system, start, search_options(system, seconds, seed, guess), refine)


def best_plan(system: CanonicalSystem, start: Source, options: SearchOptions, refine: bool) -> CanonicalPath:
    best = _solution(system, start, None, options, refine).best
    assert best is not None
    return best


def solve(
    system: CanonicalSystem,
    start: Source = "flat",
    *,
    budget: int | None = None,
    depth: int | None = None,
    points: int | None = None,
    seconds: float | None = None,
    seed: int = 0,
    guess: Guess | None = None,
    refine: bool = False,
) -> Solution:
    """`optimise`; and on small land, or if given a budget for it, `discover` and the paths to its states.

    Args:
        system, start, seconds, seed, guess, refine: As for `optimise`.
        budget, depth, points: As for `discover`.
    """
    effort = {"budget": budget, "depth": depth, "points": points}
    return _solution(system, start, effort, search_options(system, seconds, seed, guess), refine)


def refined_solution(
    system: CanonicalSystem, start: Source, effort: dict[str, Any] | None, options: SearchOptions, refine: bool = True
) -> Solution:
    """`observed_solve`, as often as it takes to meet the tolerance if it may `refine`."""
    origin = as_field(system, start)

    def attempt(one: CanonicalSystem) -> tuple[Solution, ErrorBudget | None]:
        nonlocal options
        solution = observed_solve(one, as_field(one, origin), effort, options, Observer())
        options = replace(options, previous=solution.best)
        is_in_time = not solution.searched["out_of_time"]
        return solution, solution.best.errors if refine and is_in_time and solution.best else None

    return within_tolerance(system, attempt)


def _solution(
    system: CanonicalSystem, start: Source, effort: dict[str, Any] | None, options: SearchOptions, refine: bool
) -> Solution:
    solution = refined_solution(system, start, effort, options, refine)
    if refine and (best := solution.best) is not None and best.baselines is None:
        assert best.value is not None and best.errors is not None
        found = baselines(best.system, best.start, best.discounted_means(), best.errors.size)
        worth = best.value, best.value_error, best.errors.size
        if plan := from_uniform_rate(best.system, best.start, found, worth, solution.states):
            solution.paths.insert(0, plan)
        solution.paths[0].baselines, solution.paths[0].searched = found, solution.searched
    return solution


def from_uniform_rate(
    system: CanonicalSystem,
    start: Field,
    found: dict[str, Any],
    worth: tuple[float, float | None, float],
    known: list[SteadyState],
) -> CanonicalPath | None:
    """A better plan, if the `baselines` that were found beat the best one, whose `worth` is its J, error and size.
    A state at which the new plan settles is added to the `known` ones."""
    (value, error, size), uniform = worth, found["uniform"]
    if uniform is None or not uniform > value + (error or 0) + TOLERANCE * size:
        return None
    say("a uniform rate earns more than the best path; going uphill from that")
    optimiser = Optimiser(system, start, SearchOptions())
    optimiser.destinations.known = known
    plan = optimiser.at_least(None, "a uniform rate beat the search", [optimiser.following(found, uniform)])
    return confirmed(plan) if (plan.value or 0.0) > value else None


def observed_solve(
    system: CanonicalSystem, start: Field, effort: dict[str, Any] | None, options: SearchOptions, observer: Observer
) -> Solution:
    """`effort` has the arguments of `discover`. Without it no steady states are listed."""
    given = [name for name, x in (effort or {}).items() if x is not None]
    if given and not system.problem.is_stationary:
        cause = f"search.{given[0]} limits the search for steady states, but {system.problem.why_unsteady}"
        raise InputError(f"{cause}; leave it out, or limit search.seconds")
    if system.management is not None:
        if given:
            raise InputError(f"search.{given[0]} limits the search for steady states, which [management] leaves out")
        plan = managed_plan(system, start, options)
        return Solution([], [plan], "[management] has none" * (effort is not None), plan.searched or {})
    optimiser, solution = Optimiser(system, start, options, observer.provisional), Solution()
    warm, states, best = optimiser.from_earlier(), None, -math.inf
    if effort is not None:
        try:
            _require_listing(system, bool(given), warm is not None)
            # The start is a guess too: it may be steady, and if not it tends to relax to a target that it can reach.
            listing = options.seconds and LISTING_SHARE * options.seconds
            states = discover(system, guesses=[start], **effort, seed=options.seed, seconds=listing, extinct=True)
            observer.found(states)
        except SolverError as error:
            solution.states_left_out = str(error)
    if warm is None and states is None:
        warm = optimiser.from_previous()
    if warm is not None:
        paths: Iterable[CanonicalPath] = [warm]
        solution.states = list(states or ())
    elif states is None:
        optimiser.run_search()
        paths = [optimiser.plan()]
    else:
        candidates = CandidateTargets(system, start, states)
        observer.found(candidates.images)
        optimiser.destinations.known = [*states, *candidates.images]
        optimiser.run_search([x for x in candidates.targets if x.is_target])
        paths = ListedPaths(optimiser, candidates, observer.has_path).paths()
    pricing = Pricing(system, start, options, next((x.path for x in optimiser.finalists), None))
    solution.searched = (warm and warm.searched) or optimiser.search.summary()
    for path in map(pricing.priced, paths):
        if path.value is not None and path.value >= best:
            best, path.searched = confirmed(path).value or 0.0, solution.searched
        observer.found(path)
        solution.paths.append(path)
    solution.paths.sort(key=lambda path: rank(path.value, path.reached))
    solution.states += optimiser.destinations.known
    solution.cycles = [path.target for path in solution.paths if isinstance(path.target, Cycle)]
    return solution


def _require_listing(system: CanonicalSystem, is_asked: bool, is_warm: bool) -> None:
    if not system.problem.is_stationary:
        raise SolverError(system.problem.why_unsteady)
    if is_warm and not is_asked:
        raise SolverError("the run began from a guess; set search.budget to list some")
    if system.strategy.land is not Land.SMALL and not is_asked:
        raise SolverError("land this large has too many of them; set search.budget to list some")
