"""One HTML page for a result, which holds all that it needs and fetches nothing."""

from __future__ import annotations

import hashlib
import os
from base64 import b64encode
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2

from vegfire.report.decision import decision_of, gains, sentences
from vegfire.report.figures import plans
from vegfire.report.frames import player_data
from vegfire.report.managed import managed_plan, what_to_do
from vegfire.report.style import rendered
from vegfire.report.tables import study_text, tables
from vegfire.report.verdict import counted, verdict
from vegfire.store.outputs import write_outputs
from vegfire.store.result import Result
from vegfire.store.vetting import open_result, presenting, summary_file

SECTIONS = {
    "decisions": "What to do",
    "plan": "The plan",
    "risk": "Risk",
    "skiba": "Skiba point",
    "ranking": "Ranking",
    "paths": "Over time",
    "elasticities": "Sensitivities",
    "forcing": "Forcing",
    "cycles": "Cycles",
    "diagram": "Bifurcation diagram",
    "regions": "Two parameters",
    "policy-map": "Policy map",
    "comparison": "Regimes",
    "convergence": "Convergence",
    "states": "Steady states",
    "dispersion": "Dispersion relation",
}
#: The resolution of the PNG files, and of the maps inside the PDF files.
PNG_DPI, PDF_DPI = 200, 300


def write_report(
    folder: str | os.PathLike[str], out: str | os.PathLike[str] | None = None, plots: Sequence[str] = ()
) -> Path:
    """Writes report.html, and every figure as PNG and PDF in figures/. Returns the page.

    Args:
        folder: That of the result.
        out: Where to write; by default into that folder.
        plots: What its diagrams show.
    """
    result, files, figures = open_result(folder), {}, []
    with presenting(summary_file(result)):
        for plan in plans(result, plots):
            figure = plan.draw()
            files[f"figures/{plan.name}.png"] = [png := rendered(figure, "png", PNG_DPI)]
            files[f"figures/{plan.name}.pdf"] = [rendered(figure, "pdf", PDF_DPI)]
            width, height = (round(105 * inches) for inches in figure.get_size_inches())
            figures.append({**vars(plan), "data": b64encode(png).decode(), "width": width, "height": height})
        files["report.html"] = [_page(result, figures).encode("utf-8", "replace")]
    return write_outputs(result.folder if out is None else Path(out), files, result.folder, result.folder)[-1]


def _asset(name: str) -> str:
    return Path(__file__).with_name(name).read_text("utf-8")


def _digest(text: str) -> str:
    return f"'sha256-{b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


def _page(result: Result, figures: list[dict[str, Any]]) -> str:
    summary, style, script = result.summary, _asset("page.css"), _asset("player.js")
    managed, decision = managed_plan(result), decision_of(result)
    listed, advice = list(tables(summary, managed)), what_to_do(managed) if managed else ()
    sections = [
        {
            "name": name,
            "title": title,
            "figures": [figure for figure in figures if figure["section"] == name],
            "tables": [table for table in listed if table.section == name],
        }
        for name, title in SECTIONS.items()
    ]
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.policies["json.dumps_kwargs"] = {"allow_nan": False, "separators": (",", ":")}
    return environment.from_string(_asset("page.html")).render(
        command=summary.get("command", "result"),
        model=str(summary.get("study", {}).get("model", "")).rpartition("/")[2],
        warning=_warning(result),
        decision=[*(sentences(decision) if decision else advice), *gains(summary)],
        verdict=verdict(summary),
        notes=summary.get("notes", []),
        opening=sections[0],
        sections=[section for section in sections[1:] if section["figures"] or section["tables"]],
        player=player_data(result),
        study=study_text(summary.get("study", {})),
        cost=_cost(summary),
        versions=summary.get("versions", {}),
        style=style,
        script=script,
        policy=f"default-src 'none'; img-src data:; style-src {_digest(style)}; script-src {_digest(script)}",
    )


def _warning(result: Result) -> str:
    if not result.finished:
        return "This run has not finished. The page shows what it has found so far."
    status = result.summary.get("status", "done")
    return "" if status == "done" else f"The solver found no answer: {status}."


def _cost(summary: dict[str, Any]) -> str:
    parts = [counted(summary[key], noun) for key, noun in (("nodes", "node"), ("ranks", "rank")) if summary.get(key)]
    forms = {"seconds": "{:,.1f} s", "peak_mb": "{:,.0f} MB at the peak"}
    return ", ".join(parts + [form.format(summary[key]) for key, form in forms.items() if summary.get(key)])
