"""The paper's nine figures, as vegfire draws them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import vegfire
from paper.cases import path, skiba, state, system
from vegfire.report import figures as draw


def figures(folder: Path) -> Iterator[tuple[str, Any]]:
    """Each figure's name and the figure. The results behind them are saved in `folder`."""

    def saved(name: str, *results: Any) -> Any:
        return vegfire.save(folder / name, *results, overwrite=True)

    def diagram(name: str, *arguments: Any, **options: Any) -> Iterator[tuple[str, Any]]:
        result = saved(name, vegfire.diagram(*arguments, **options))
        yield f"{name}-mean-v", draw.diagram_figure(result.summary, "mean:v")
        yield f"{name}-profit", draw.diagram_figure(result.summary, "profit")
        patterns = [
            x for x in result.states.values() if not x.record["flat"] and x.record["parameter"] in options["at"]
        ]
        yield f"{name}-states", draw.states_figure(sorted(patterns, key=lambda x: (x.record["defect"], -x.value)))

    def paths(name: str, *ends: Any) -> Iterator[tuple[str, Any]]:
        yield name, draw.path_figure(saved(name, path(*ends)).best)

    yield from diagram("1-diagram", system(20), "R", 3, 34, at=[10, 20, 26, 28])
    private = system(60, 0.03, "private")
    yield from diagram("2-private", private, "R", 20, 130, at=[60], depth=1, budget=0)
    flats = [
        saved(f"2-flat-{i}", vegfire.diagram(x, "R", 3, 130, depth=0, budget=0))
        for i, x in enumerate((system(60), private))
    ]
    both = flats[0].summary | {
        "branches": [
            flats[0].summary["branches"][0],
            flats[1].summary["branches"][0] | {"id": "private", "flat": False},
        ]
    }
    both["special_points"] = [
        x for flat in flats for x in flat.summary["special_points"] if (x["kind"], x["branch"]) == ("fold", 1)
    ]
    for plot in ("profit", "mean:v"):
        yield f"2-planner-and-private-{plot.replace(':', '-')}", draw.diagram_figure(both, plot)
    yield from paths("3-intermediate-to-flat", "intermediate", "flat", 26)
    yield from paths("3-flat-to-p1", "flat", "mode:3", 26)
    yield from paths("4-flat-to-p1", "flat", "mode:3", 10)
    result = saved("5-skiba", skiba("intermediate"))
    yield "5-skiba", draw.skiba_figure(result.summary)
    yield from ((f"5-skiba-{name}", draw.path_figure(stored)) for name, stored in result.paths.items())
    plane = system(20, 0.03, "2D")
    yield from diagram("6-plane", plane, "R", 17, 32, at=[20], budget=0, points=420)
    yield from paths("7-flat-to-hexagons", "flat", "mode:3,2", 20, 0.03, "2D")
    yield from diagram(
        "8-discount", system(10), "rho", 0.005, 0.35, start="mode:3", at=[0.005, 0.04], depth=1, budget=0
    )
    yield from paths("8-flat-to-s1", "flat", "s1", 10, 0.04)
    yield from diagram("9-price", system(10), "p", 0.4, 1.2, at=[1.1], depth=1, budget=0)
    yield from diagram(
        "9-p0", system(20), "R", 8, 32, start=state("p0", 20), at=[10, 26], depth=1, budget=0, points=600
    )
