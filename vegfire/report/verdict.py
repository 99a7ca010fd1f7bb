"""What a result says, in sentences. They are plain text, which the page escapes."""

from __future__ import annotations

from collections.abc import Iterator

from vegfire.readers.calendar import Calendar
from vegfire.report.constraints import NO_DEFECT, about_constraints, region_in_words
from vegfire.report.cycles import about_replay, about_time
from vegfire.report.dates import span
from vegfire.report.labels import (
    KINDS,
    REGIMES,
    Record,
    by_stability,
    denoised,
    destination,
    estimate,
    has_space,
    is_on_cycle,
    is_skipped,
    number,
    ranked,
    symbol,
)
from vegfire.report.risk import about_risk
from vegfire.report.sensitivities import about_sensitivities
from vegfire.report.sweep import about_sweep, optimised_rows
from vegfire.store.dates import calendar_of

_STABILITY = {True: "stable", False: "unstable", None: "of unknown stability"}


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def verdict(summary: Record) -> list[str]:
    """The main finding first, and then what qualifies it."""
    simulation = summary.get("simulation") or next((x for x in summary.get("paths", []) if "policy" in x), None)
    sentences = [*_skiba(summary)] if "skiba" in summary else [*_policy(summary)]
    sentences += [*_simulation(summary, simulation), *_diagram(summary), *_overviews(summary), *about_risk(summary)]
    if not sentences and summary.get("states"):
        sentences += _states(summary)
    sentences += [
        *_skiba_points(summary),
        *about_sensitivities(summary),
        *_caveats(summary),
        *about_time(summary),
        *about_land(summary.get("land")),
    ]
    if ascents := summary.get("optimisation"):
        sentences += [_optimised(ascents), *about_strategy(summary)]
    if summary.get("states_left_out"):
        sentences.append(f"The list of steady states is left out: {summary['states_left_out']}.")
    if search := summary.get("search"):
        sentences.append(_searched(search) if has_space(summary) else "Other steady states may exist.")
    return sentences or ["The run has no results to show."]


def about_land(land: Record | None) -> Iterator[str]:
    if land and land["unit"] and land.get("dimension") == 2:
        system = f", in {land['crs']}" if land["crs"] else ""
        hectares = number(land["area"] * land["unit"] ** 2 / 1e4, 5)
        yield f"The land has {hectares} ha{system}, with {number(land['unit'])} m in one length of the model."
    if land and "area_change" in land:
        points = f"The outline's {land['outline_points']:,} points became {land['mesh_points']:,} on the mesh"
        yield f"{points}, which changes its area by {land['area_change']:+.2%}."


def about_strategy(summary: Record) -> Iterator[str]:
    if strategy := summary.get("strategy"):
        constraints = f"; constraints by an {strategy['constraints']}" * bool(strategy["constraints"])
        ascent = ", then ".join(strategy["ascent"])
        scope = "without space" if strategy["land"] == "none" else f"for {strategy['land']} land"
        yield f"Methods {scope}: {ascent}, with {strategy['linear_solver']}{constraints}."
        yield from (f"Left out of the search: {x.partition(': ')[2]}." for x in strategy["left_out"])


def _caveats(summary: Record) -> Iterator[str]:
    """The notions that do not carry over to this problem."""
    points = [*summary.get("states", []), *(x for branch in summary.get("branches", []) for x in branch["points"])]
    if any(x["defect"] is None for x in points):
        yield NO_DEFECT
    if cause := summary.get("dispersion_left_out"):
        yield f"{cause[0].upper()}{cause[1:]}."


def _policy(summary: Record) -> Iterator[str]:
    if not (paths := ranked(summary)):
        return
    best, failed = paths[0], sum(path["value"] is None and not is_skipped(path) for path in paths)
    if best["value"] is None:
        yield f"No path was found from {best['start']}, so there is no policy to recommend."
        return
    action = f"{'stay at' if best.get('stays') else 'follow the path to the steady state'} {best['target']}"
    if best["target"] is None:
        action = "follow a path that settles at no steady state within its horizon"
    if best.get("ends"):
        action = f"follow a path to the final time {number(best['horizon'])}"
    if is_on_cycle(best):
        action = f"follow the path to the periodic state {best['target']}, of period {number(best['period'])}"
    if best.get("decisions"):
        zones = sum(not row["from"] for row in best["decisions"])
        action = f"decide for {counted(zones, 'zone')} in {counted(len(best['decisions']) // zones, 'period')}"
    worth = estimate(best["value"], best["value_error"])
    yield f"The best policy found from {best['start']} is to {action}; it earns J = {worth}."
    if best["status"].startswith("not converged"):
        yield "This plan is not converged: that is what it earns in a simulation, and a better one may exist."
    elif best.get("simulated") is not None and not best.get("decisions"):
        policy = "its tax" + ", with feedback," * best.get("simulated_with_feedback", False)
        yield f"In a separate simulation {policy} earns {estimate(best['simulated'], best['simulated_error'])}."
    others = [path for path in paths[1:] if path["value"] is not None]
    slack = (best["value_error"] or 0) + 1e-9 * abs(best["value"])
    ties = [path for path in others if best["value"] - path["value"] <= slack + (path["value_error"] or 0)]
    if ties:
        names = ", ".join(map(destination, ties[:8])) + f" and {len(ties) - 8} more" * (len(ties) > 8)
        yield f"Going to {names} is worth the same within the error estimates."
    behind = [path for path in others if path not in ties]
    for path in behind[:1] + [path for path in behind[1:] if path.get("stays")]:
        other = "Staying at" if path.get("stays") else "Going to"
        yield f"{other} {destination(path)} is worth {number(best['value'] - path['value'], 3)} less."
    yield from _target(best, calendar_of(summary))
    yield from about_constraints(best, summary)
    if failed:
        yield f"No path was found to {counted(failed, 'other target')}; the ranking says why."
    if summary.get("optimisation"):
        return
    if summary.get("command") == "solve":
        yield "This is the best of the paths computed, and a better one may exist."
    else:
        yield "Only the targets that were asked for were tried, and another may be worth more."


def _target(path: Record, calendar: Calendar | None) -> Iterator[str]:
    tax, effort = (_STABILITY[path.get(f"stable_under_{name}")] for name in ("tax", "effort"))
    if path["target"] is not None and not is_on_cycle(path):
        yield f"The target {path['target']} is {tax} under its tax, and {effort} under a fixed effort."
    way = "On the way" if path["target"] is None else f"On the way to {path['target']}"
    for name, bound in path.get("active_bounds", {}).items():
        region = region_in_words(bound)
        share = f"up to {number(100 * bound['largest_share'], 2 + (bound['largest_share'] > 0.99))}% of the domain"
        where = f", on {share}, with {region}" * bool(region)
        yield f"{way} a bound on {symbol(name)} is active {span(calendar, *bound['times'])}{where}."


def _skiba(summary: Record) -> Iterator[str]:
    point = summary["skiba"]
    if point["alpha"] is None:
        yield "No Skiba point was found on the segment."
        return
    targets = " and to ".join(curve["target"] for curve in point["curves"])
    yield (
        f"At the Skiba point, {symbol('alpha')} = {point['alpha']:.4f}, the paths to {targets} "
        f"are both worth J = {number(point['value'])}."
    )
    for path in ranked(summary):
        yield from _target(path, calendar_of(summary))
    yield "Only these two targets were compared, and another may be worth more."


def _skiba_points(summary: Record) -> Iterator[str]:
    """Those of a phase portrait."""
    for point in summary.get("portrait", {}).get("skiba_points", []) if "skiba" not in summary else ():
        start = f"{symbol(next(iter(summary['states'][0]['mean'])))} = {number(point['state'], 5)}"
        targets = " and to ".join(point["targets"])
        yield f"From the Skiba point {start}, the paths to {targets} are both worth J = {number(point['value'], 5)}."


def _simulation(summary: Record, run: Record | None) -> Iterator[str]:
    if run:
        yield f"From {run['start']}, the policy \u201c{run['policy']}\u201d earns J = {number(run['value'])}."
        if run.get("planned_value") is not None:
            yield f"The path that it was taken from is worth {number(run['planned_value'])}."
        yield from about_replay(run)
        yield from about_constraints(run, summary)


def _diagram(summary: Record) -> Iterator[str]:
    if branches := summary.get("branches"):
        low, high = map(number, summary["range"])
        found = counted(len(branches), "branch", "branches")
        yield f"For {symbol(summary['vary'])} from {low} to {high}, the search found {found} of steady states."
        kinds = [point["kind"] for point in summary.get("special_points", [])]
        if counts := [counted(kinds.count(kind), name) for kind, name in KINDS.items() if kind in kinds]:
            yield f"Special points: {', '.join(counts)}."
        if periodic := summary.get("cycle_branches"):
            yield f"From Hopf points, {counted(len(periodic), 'branch', 'branches')} of cycles followed."
    if second := summary.get("second"):
        (low, high), curves = map(number, second["range"]), summary["curves"]
        yield f"For {symbol(second['vary'])} from {low} to {high}, they move on {counted(len(curves), 'curve')}."
        if stalled := sum("stalls" in curve["ends"] for curve in curves):
            yield f"The solver stalls on {stalled} of those, which may go on."
        if left := second["points_left"]:
            yield f"{counted(left, 'special point')} could not be followed, or not within search.points."


def _overviews(summary: Record) -> Iterator[str]:
    if optimised_rows(summary):
        yield from about_sweep(summary)
    elif rows := summary.get("policy_map"):
        name, solved = symbol(summary["vary"]), [row for row in rows if row["value"] is not None]
        patterned = sum(not row["best"]["flat"] for row in solved if row["best"])
        yield f"From the flat state, the best target found is a pattern at {patterned} of {len(rows)} values of {name}."
        if solved and (top := max(solved, key=lambda row: row["gain"] or 0))["gain"]:
            gain, where = number(top["gain"], 4), number(top["parameter"])
            yield f"The largest gain over staying flat is {gain}, at {name} = {where}."
        if len(solved) < len(rows):
            yield f"No answer was found at {counted(len(rows) - len(solved), 'value')}."
    if rows := [row for row in summary.get("comparison", []) if row["value"] is not None]:
        scale = max(abs(row["value"]) for row in rows)
        worth = (f"{REGIMES.get(x['regime'], x['regime'])} {number(denoised(x['value'], scale))}" for x in rows)
        yield f"The value J from the start, by regime: {', '.join(worth)}."
    if summary.get("levels") and summary.get("value") is not None:
        limit = estimate(summary["value"], summary["value_error"])
        yield f"Extrapolated to a perfect grid, J = {limit}."
        for name, order in summary["order"].items():
            if name == "space" and not has_space(summary):
                continue
            if name == "time" and "intervals" not in summary["levels"][0]:
                continue  # a steady state
            yield f"In {name}, " + (
                "no steady order shows." if order is None else f"the observed order is {order:.2f}."
            )


def _states(summary: Record) -> Iterator[str]:
    states = summary["states"]
    lasting = [state for state in states if state["defect"] == 0]
    word = (("is stable", "are stable") if by_stability(summary) else ("has defect 0", "have defect 0"))[
        len(lasting) > 1
    ]
    yield f"The run found {counted(len(states), 'steady state')}, of which {len(lasting) or 'none'} {word}."
    if lasting:
        best = max(lasting, key=lambda state: state["value"])
        yield f"Of those the most valuable is {best['id']}, with J = {estimate(best['value'], best['value_error'])}."
    if not by_stability(summary):
        yield "The value of a state is that of being there already; which to aim for depends on the paths to them."
    for name, value in states[0].get("boundary_controls", {}).items():
        yield f"At {states[0]['id']} the mean of {symbol(name)} on its side is {number(value)}."
    yield from about_constraints(states[0], summary)


def _searched(search: Record) -> str:
    used = f"{search['points_used']} of {search['points']} continuation points, to depth {search['depth']}"
    if "sampled" in search:
        left = f"; {search['branches_left']} half-branches were left unfollowed" * bool(search["branches_left"])
        guesses = f"{search['budget']} guesses at each of {counted(len(search['sampled']), 'value')}"
        return f"Searched: {used}, and {guesses}{left}. Other branches may exist."
    return (
        f"Searched: {search['guesses_tried']} guesses with seed {search['seed']}, and {used}. Other states may exist."
    )


def _optimised(ascents: Record) -> str:
    """What the search for a better optimum has tried."""
    tried = f"Optimised from {counted(ascents['guesses'], 'first guess', 'first guesses')} with seed {ascents['seed']}"
    if ascents["moves"]:
        tried += f"; {ascents['moves_kept']} of {counted(ascents['moves'], 'local move')} paid"
        tried += f", and gained {number(ascents['gain_by_moves'], 2)}" * bool(ascents["moves_kept"])
    return tried + "; then search.seconds ended the search" * ascents["out_of_time"] + ". A better optimum may exist."
