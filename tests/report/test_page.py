import json
import subprocess
import sys
import tomllib
from base64 import b64decode
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from report.synthetic import PATH, box_mesh, field, overviews, write_result, write_summary

import vegfire
from vegfire import InputError, export, load, write_report
from vegfire.report.figures import draw_figures
from vegfire.report.frames import SAMPLES, player_data
from vegfire.report.verdict import verdict

ODD = '</script><b id="odd">$\\nosuch{$ & {{ 7*7 }}/../..'


class Page(HTMLParser):
    def __init__(self, file):
        super().__init__()
        self.tags, self.texts = [], {}
        self.feed(file.read_text("utf-8"))
        self.text = " ".join(" ".join(texts) for tag, texts in self.texts.items() if tag not in ("script", "style"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        if data.strip():
            self.texts.setdefault(self.lasttag, []).append(data)


def test_a_page_with_every_section_is_self_contained(tmp_path):
    folder, out = write_summary(tmp_path / "result", notes=["use more cells"], **overviews()), tmp_path / "out"
    assert write_report(folder, out, ["profit"]) == out / "report.html"
    page = Page(out / "report.html")
    names = ["comparison", "convergence", "diagram-profit", "dispersion", "policy-map", "skiba"]
    assert sorted(x.name for x in (out / "figures").iterdir()) == [f"{x}.{y}" for x in names for y in ("pdf", "png")]
    assert (out / "figures/skiba.pdf").read_bytes().startswith(b"%PDF")
    assert sorted(x.name for x in folder.iterdir()) == ["run.json", "summary.json"]
    links = [attributes[key] for _, attributes in page.tags for key in ("src", "href") if key in attributes]
    assert all(link.startswith(("data:", "#")) for link in links)
    assert sum(link.startswith("data:image/png") for link in links) == len(names)
    for expected in (
        "\u03b1 = 0.5000",
        "Hopf point",
        "no flat state",
        "5.130 \u00b1 0.030",
        "use more cells",
        "vegfire 7.7",
    ):
        assert expected in page.text
    assert tomllib.loads(page.texts["pre"][0]) == load(folder).summary["study"]


def test_the_verdict_says_what_is_known_and_no_more():
    bound = {"q": {"times": [0, 7.5], "largest_share": 0.054, "region": [[-1, 1]]}}
    paths = [
        PATH | {"target": "s9", "value": None, "value_error": None, "status": "a fold"},
        PATH | {"target": "flat", "value": 8.1234, "stays": True},
        PATH | {"target": "s2", "value": 9.1233},
        PATH | {"active_bounds": bound},
    ]
    search = {"guesses_tried": 144, "seed": 0, "points_used": 20, "points": 400, "depth": 1}
    lead, *rest = verdict({"command": "solve", "paths": paths, "search": search})
    assert lead.startswith("The best policy found from flat is to follow the path to the steady state s1")
    assert lead.endswith("J = 9.1234 \u00b1 0.0020.")
    for expected in (
        "s2 is worth the same within the error",
        "Staying at flat is worth 1 less",
        "s1 is stable under its tax, and unstable under a fixed effort",
        "bound on q is active from t = 0 to 7.5, on up to 5.4%",
        "No path was found to 1 other target",
        "a better one may exist",
        "144 guesses",
    ):
        assert expected in " ".join(rest)


def test_a_failed_run_says_why(tmp_path):
    failed = PATH | {"value": None, "value_error": None, "status": "turns back at a fold", "reached": 0.84}
    text = Page(write_report(write_summary(tmp_path, status="nothing was found", paths=[failed]))).text
    for expected in ("no answer: nothing was found", "no policy to recommend", "turns back at a fold; it came 84.0%"):
        assert expected in text


def test_an_unfinished_run_is_shown_without_a_solver_or_a_change_to_matplotlib(tmp_path):
    (write_result(tmp_path, states=()) / "summary.json").unlink()
    script = """if True:
        import sys, matplotlib, vegfire
        before = list(dict.items(matplotlib.rcParams))
        vegfire.write_report(sys.argv[1]), vegfire.export(sys.argv[1])
        assert list(dict.items(matplotlib.rcParams)) == before
        assert not {"firedrake", "mpi4py", "ufl", "vegfire.models", "matplotlib.pyplot"} & set(sys.modules)
    """
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True, cwd=Path(vegfire.__file__).parents[1])
    text = Page(tmp_path / "report.html").text
    assert "has not finished" in text
    assert "J = 9.1234" in text


def test_stored_text_stays_text(tmp_path):
    roles = {"states": [ODD], "costates": ["\ud800\0\u4e2d$^$"], "controls": []}
    entries = {key: value for key, value in overviews(ODD).items() if key in ("branches", "range", "skiba")}
    entries["skiba"]["curves"][0]["target"] = ODD
    entries |= {"vary": "$\\no$", "notes": [ODD], "command": ODD, "study": {"model": ODD, ODD: {ODD: ODD}}}
    folder = write_result(tmp_path / "result", roles=roles, path=PATH | {"start": ODD, "target": ODD}, **entries)
    page = Page(write_report(folder))
    assert [tag for tag, _ in page.tags if tag in ("script", "b")] == ["script", "script"]
    assert f"Note: {ODD}" in page.text
    assert ODD[:25] in json.loads(page.texts["script"][0])["paths"][0]["title"]
    assert tomllib.loads(page.texts["pre"][0])[ODD] == {ODD: ODD}
    assert (folder / "figures/diagram-mean-1.png").is_file()
    assert list(tmp_path.iterdir()) == [folder]


@pytest.mark.parametrize("size", [4.0, (4.0, 3.0)])
def test_the_frames_hold_the_path(tmp_path, size):
    path = player_data(load(write_result(tmp_path, box_mesh(size))))["paths"][0]
    tax, flat = path["fields"][-1], len(path["shape"]) == 1
    assert tax["label"] == "shadow price \u03bb (the tax)"
    assert (path["times"][0], path["times"][-1]) == (0, 2000)
    levels = np.frombuffer(b64decode(tax["data"]), "<u2" if flat else "u1").reshape(len(path["times"]), -1)
    low, high = tax["ranges"][-1]
    corners = np.reshape(path["extent"], (-1, 2)).T
    assert low + (high - low) * (levels[-1, [0, -1]] / path["levels"]) == pytest.approx(field(2, corners), abs=0.01)
    assert levels.size * len(path["fields"]) <= SAMPLES


@pytest.mark.parametrize("write", [write_report, draw_figures, export])
@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"paths": "many"}, "damaged"),
        ({"value": "$\\no$"}, "value is not a number"),
        ({"value": float("nan")}, "value is not a number"),
        ({"value": 10**400}, "out of range"),
        ({"notes": [1]}, r"notes\[0\] is not text"),
        ({"states": [{"id": "../../x", "value": 1}]}, "no file name"),
        ({"branches": [{"id": 1}]}, "damaged"),
        ({"dispersion": {"wave_numbers": [1, 2], "growth": [1], "bands": [], "critical": 1}}, "damaged"),
        ({"format_version": 99}, "newer"),
    ],
)
def test_a_malformed_summary_is_refused(tmp_path, write, entries, message):
    with pytest.raises(InputError, match=message):
        write(write_summary(tmp_path, **entries))
    assert sorted(x.name for x in tmp_path.iterdir()) == ["run.json", "summary.json"]


def test_files_of_the_user_are_kept(tmp_path):
    folder, out = write_summary(tmp_path / "result"), tmp_path / "out"
    assert write_report(folder, out) == write_report(folder, out)
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(InputError, match="vegfire did not write it"):
        write_report(folder, tmp_path)
    assert (tmp_path / "report.html").read_text() == "mine"
    with pytest.raises(InputError, match="cannot write there"):
        write_report(folder, tmp_path / "report.html")
