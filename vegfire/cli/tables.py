"""A summary as plain text."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from vegfire.report.constraints import about_constraints
from vegfire.report.cycles import about_replay, about_time, cycle_tables
from vegfire.report.decision import gains
from vegfire.report.verdict import about_land, caveats, optimised


def describe(summary: dict[str, Any], folder: Path) -> str:
    ending = f"{summary['nodes']:,} nodes, {summary['ranks']} rank(s), {summary['seconds']:.1f} s. Saved in {folder}"
    return "\n\n".join([*_sections(summary), f"{ending}; `vegfire report {folder}` makes a page of it."])


def describe_check(found: dict[str, Any]) -> str:
    lines = ["The study is valid.", *about_land(found["land"]), *about_time(found)]
    ranges = _table("Fields", ["", "least", "greatest"], [[name, *x] for name, x in found["ranges"].items()])
    seconds = found["seconds"]
    duration = (
        f"{seconds} s" if seconds < 120 else f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.0f} h"
    )
    cost = f"solve will have about {found['nodes']:,} nodes, and on {found['ranks']} rank(s) take roughly {duration}"
    return "\n\n".join(
        ["\n".join(lines), ranges, f"{cost} and {found['peak_mb'] / 1024:.1f} GB. See {found['figure']}"]
    )


def _table(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    def text(value: Any) -> str:
        return "-" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)

    cells = [list(header), *([text(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join([title, *("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)])


def _rough(value: float | None) -> str | None:
    return None if value is None else f"{value:.2g}"


def _sections(summary: dict[str, Any]) -> Iterator[str]:
    if summary.get("states") and "branches" not in summary:
        states = summary["states"]
        field, count = next(iter(states[0]["mean"])), "unstable" if "stable" in states[0] else "defect"
        rows = [
            [
                x["id"],
                x["value"],
                _rough(x["value_error"]),
                None if x["defect"] is None else f"{x['defect']}{'' if x['defect_certain'] else '?'}",
                _rough(x["margin"]),
                x["mean"][field],
                x["origin"],
            ]
            for x in states
        ]
        yield _table("Steady states", ["id", "J", "error", count, "margin", f"mean {field}", "found from"], rows)
        if not summary.get("paths") and (lines := [*_on_boundary(states[0]), *about_constraints(states[0])]):
            yield "\n".join([f"At {states[0]['id']}:", *lines])
    yield from (*about_land(summary.get("land")), *caveats(summary))
    if summary.get("paths"):
        yield from _paths(summary)
    if summary.get("branches"):
        rows = [
            [x["id"], len(x["points"]), sum(p["defect"] == 0 for p in x["points"]), *x["ends"]]
            for x in summary["branches"]
        ]
        yield _table("Branches", ["id", "points", "of defect 0", "one end", "other end"], rows)
        rows = [
            [
                x["branch"],
                x["kind"],
                x["parameter"],
                x["multiplicity"],
                " ".join(",".join(map(str, m)) for m in x["modes"]),
            ]
            for x in summary["special_points"]
        ]
        yield _table("Special points", ["branch", "kind", summary["vary"], "multiplicity", "modes"], rows)
    yield from (_table(*table[1:]) for table in cycle_tables(summary))
    if lines := list(about_time(summary)):
        yield "\n".join(lines)
    if ascents := summary.get("optimisation"):
        rows = [[x["origin"], x["estimate"], _rough(x["behind"]), f"{x['differs_on']:.0%}"] for x in ascents["leaders"]]
        if len(rows) > 1:
            header = ["found from", "J, roughly", "behind", "land that differs"]
            yield _table("Leading optima, on coarse grids", header, rows)
        yield optimised(ascents)
    if summary.get("states_left_out"):
        yield f"The list of steady states is left out: {summary['states_left_out']}."
    if search := summary.get("search"):
        yield _searched(search)
    if (point := summary.get("skiba")) and point["alpha"] is not None:
        yield f"Skiba point: alpha = {point['alpha']:.4f}, where both paths are worth J = {point['value']:.6g}."
    if run := summary.get("simulation"):
        planned = f" The path itself is worth {run['planned_value']:.6g}." if run.get("planned_value") else ""
        yield f"From {run['start']}, the policy {run['policy']} earns J = {run['value']:.6g}.{planned}"
        yield from (*about_replay(run), *about_constraints(run))
    if summary.get("levels"):
        keys = "refined", "nodes", "intervals", "horizon", "defect"
        rows = [
            [*map(x.get, keys), x["status"] if x["value"] is None else f"{x['value']:.10g}"] for x in summary["levels"]
        ]
        yield _table("Refinement", ["refined in", *keys[1:], "J"], rows)
        if summary["value"] is not None:
            orders = ", ".join(
                f"{name} {'not steady' if x is None else f'{x:.2f}'}"
                for name, x in summary["order"].items()
                if name == "space" or "intervals" in summary["levels"][0]
            )
            yield f"Observed orders: {orders}. Extrapolated J = {summary['value']:.8g} +- {summary['value_error']:.1g}."
    if summary.get("policy_map"):
        rows = [
            [
                x["parameter"],
                x["best"] and (x["best"]["origin"] if x["best"]["flat"] else "a pattern"),
                x["best"] and x["best"]["value"],
                x["value"],
                x["gain"],
                x["lead"],
                x["status"],
            ]
            for x in summary["policy_map"]
        ]
        header = [summary["vary"], "best target", "its J", "J of the path", "over staying", "over the next", "status"]
        yield _table("Best target found from the flat state", header, rows)
    if summary.get("comparison"):
        rows = [
            [
                x["regime"],
                x["flat"] and x["flat"]["value"],
                x["lasting"] and x["lasting"]["value"],
                x["value"],
                x["status"],
            ]
            for x in summary["comparison"]
        ]
        yield _table(
            "Who harvests",
            ["regime", "J of the flat state", "J of the best lasting state", "J from the start", "status"],
            rows,
        )


def _paths(summary: dict[str, Any]) -> Iterator[str]:
    def status(path: dict[str, Any]) -> str:
        if path["value"] is None and path["status"].startswith("skipped"):
            return path["status"] + ("" if path.get("estimate") is None else f" (about {path['estimate']:.5g})")
        if path["value"] is None:
            return f"{path['status']}, {path['reached']:.3f} of the way from the target"
        return "stays at the start" if path.get("stays") else path["status"]

    paths, best = summary["paths"], summary["best"]
    rows = [[x["target"], x["value"], _rough(x["value_error"]), x["target_value"], status(x)] for x in paths]
    yield _table(f"Paths from {paths[0]['start']}", ["to", "J", "error", "J of target", "status"], rows)
    if not best or "skiba" in summary:
        return
    action = f"{'stay at' if best.get('stays') else 'go to'} {best['target']}"
    if best["target"] is None:
        action = f"a path that has not settled at a steady state by t = {best['horizon']:.3g}"
    if best.get("ends"):
        action = f"a path to the final time {best['horizon']:.6g}"
    if best.get("period"):
        action = f"go to the periodic state {best['target']}, which it has joined by t = {best['horizon']:.3g}"
    lines = [f"Best found: {action}, J = {best['value']:.6g}."]
    for name, bound in best.get("active_bounds", {}).items():
        when = "from t = {:.3g} to {:.3g}".format(*bound["times"])
        lines.append(f"A bound on {name} is active {when}, on up to {bound['largest_share']:.1%} of the domain.")
    verdicts = {True: "stable", False: "unstable", None: "of unknown stability"}
    if best["target"] is None and not best.get("ends"):
        lines.append(f"The error includes {best['horizon_error']:.2g} for what lies beyond that time.")
    elif best["target"] is not None and not best.get("period"):
        lines.append(
            f"The target is {verdicts[best['stable_under_tax']]} under its tax, "
            f"and {verdicts[best['stable_under_effort']]} under a fixed effort."
        )
    yield "\n".join([*lines, *about_constraints(best), *gains(summary)])


def _on_boundary(state: dict[str, Any]) -> Iterator[str]:
    return (f"The mean of {name} on its side is {x:.6g}." for name, x in state.get("boundary_controls", {}).items())


def _searched(search: dict[str, Any]) -> str:
    used = f"{search['points_used']} of {search['points']} continuation points, to depth {search['depth']}"
    if "sampled" in search:
        left = f"; {search['branches_left']} half-branches were left unfollowed" * bool(search["branches_left"])
        return f"Searched: {used}, and {search['budget']} guesses at each of {len(search['sampled'])} values{left}."
    return (
        f"Searched: {search['guesses_tried']} guesses with seed {search['seed']}, and {used}. Other states may exist."
    )
