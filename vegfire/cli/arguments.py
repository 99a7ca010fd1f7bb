"""The commands and their options."""

from __future__ import annotations

import argparse
import math
from collections.abc import Sequence
from typing import Any

from vegfire import __version__

STATES = """STATE is one of
  flat           the flat steady state of highest value; flat2 is the next
  mode:3         the state on the branch born from that cosine mode (mode:3,2 in 2D)
  FILE.csv       columns x, y in 2D, and the model's fields
  FILE.tif       a raster with a band named after each state
  DIR:ID         a state saved by an earlier run

PETSc's options go after --. Exit status: 0 done, 2 bad input, 3 the solver found no answer."""

_COMMANDS = {
    "solve": "find the best policy; on small land, also list the steady states and rank the paths to them",
    "optimise": "find the best policy from the start, with no target and no list of steady states",
    "steady": "find and classify all steady states, or the one named",
    "path": "compute one canonical path",
    "diagram": "draw a bifurcation diagram",
    "skiba": "find the indifference point on a segment of starts",
    "sweep": "map the best target from the flat state over a parameter; or with --optimise, the best plan over any key",
    "simulate": "run the ecosystem forward under a policy",
    "risk": "score a saved plan on scenarios: held to, made again from time to time, and with foresight",
    "compare": "set the planner beside private harvesters and open access",
    "converge": "refine space, time and horizon; give observed orders and an extrapolated value",
}


def _number(text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"'{text}' is not a finite number")


class _NameAndRange(argparse.Action):
    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option: str | None = None) -> None:
        try:
            setattr(namespace, self.dest, [values[0], *map(_number, values[1:])])
        except argparse.ArgumentTypeError as error:
            raise argparse.ArgumentError(self, str(error)) from None


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """`petsc` holds what followed `--`."""
    own = list(argv[: list(argv).index("--")] if "--" in argv else argv)
    options = _parser().parse_args(own)
    options.petsc = list(argv[len(own) + 1 :])
    return options


def _parser() -> argparse.ArgumentParser:
    layout = {"epilog": STATES, "formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
    parser = argparse.ArgumentParser("vegfire", description="Optimal control of reaction-diffusion systems.", **layout)  # type: ignore[arg-type]
    parser.add_argument("--version", action="version", version=f"vegfire {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    of = {name: commands.add_parser(name, help=text, description=text, **layout) for name, text in _COMMANDS.items()}  # type: ignore[arg-type]
    for name, command in of.items():
        command.add_argument("study", nargs="?", metavar="STUDY", help="a TOML file; every key has a default")
        command.add_argument(
            "--set", action="append", default=[], metavar="KEY=VALUE", help="change a parameter or study key"
        )
        command.add_argument(
            "--out", metavar="DIR", help="output folder; the same command resumes a run that was stopped"
        )
        command.add_argument("--overwrite", action="store_true", help="replace the result that is in the output folder")
        command.add_argument("--json", action="store_true", help="print the summary alone on standard output")
        command.add_argument("--quiet", action="store_true", help="no progress messages")
        drawn = name not in ("path", "simulate")
        help = f"draw PNG figures (default: {'yes' if drawn else 'no'})"
        command.add_argument("--figures", action=argparse.BooleanOptionalAction, default=drawn, help=help)
    for name in ("solve", "optimise", "path", "simulate", "compare", "converge", "sweep"):
        of[name].add_argument("--from", dest="start", metavar="STATE", help="the start (default: the study's, or flat)")
    for name in ("solve", "optimise"):
        of[name].add_argument("--guess", metavar="DIR[:ID]", help="begin from a saved path, and search no further")
    either = of["converge"].add_mutually_exclusive_group()
    either.add_argument(
        "--to", dest="target", metavar="STATE", help="study the path to it (default: the optimised one)"
    )
    either.add_argument("--guess", metavar="STATE", help="study this steady state alone")
    of["path"].add_argument("--to", dest="target", metavar="STATE", required=True, help="the target, or a guess for it")
    of["steady"].add_argument("--guess", metavar="STATE", help="solve for this state alone")
    of["converge"].add_argument("--levels", type=int, default=3, help="grids in space, and in time (default: 3)")
    policies = "private, open-access, or a saved path's tax:DIR[:ID] or effort:DIR[:ID]"
    of["simulate"].add_argument("--policy", required=True, help=policies)
    of["risk"].add_argument("--plan", metavar="DIR[:ID]", required=True, help="without STUDY, its study is used")
    of["risk"].add_argument("--replan", type=_number, metavar="EVERY", help="also plan again at such intervals")
    policies = "only these of effort and tax, or decisions; replanned and foresight"
    of["risk"].add_argument("--policies", nargs="+", metavar="NAME", help=policies)
    of["skiba"].add_argument("--between", nargs=2, metavar="STATE", required=True, help="the segment's ends")
    of["skiba"].add_argument("--targets", nargs=2, metavar="STATE", help="the two targets (default: the ends)")
    of["diagram"].add_argument("--vary", metavar="NAME", required=True, help="the parameter")
    second = "also follow each special point in this parameter"
    of["diagram"].add_argument("--second", nargs=3, action=_NameAndRange, metavar=("NAME", "LOW", "HIGH"), help=second)
    of["sweep"].add_argument("--optimise", action="store_true", help="optimise from the study's start at each value")
    key = "the parameter; with --optimise any numeric key, such as time.end"
    of["sweep"].add_argument("--vary", metavar="KEY", required=True, help=key)
    of["diagram"].add_argument("--range", nargs=2, type=_number, metavar=("LOW", "HIGH"), required=True)
    of["diagram"].add_argument(
        "--at", nargs="+", type=_number, default=[], metavar="VALUE", help="save the states at these values"
    )
    of["diagram"].add_argument("--from", dest="start", metavar="STATE", help="begin with the branch through this state")
    values = of["sweep"].add_mutually_exclusive_group(required=True)
    values.add_argument("--range", nargs=2, type=_number, metavar=("LOW", "HIGH"))
    values.add_argument("--at", nargs="+", type=_number, metavar="VALUE", help="the values, one by one")
    of["sweep"].add_argument("--steps", type=int, default=7, help="values in the range (default: 7)")

    text = "validate a study, draw its land, maps and start, and estimate a run's time and memory"
    check = commands.add_parser("check", help=text, description=text, **layout)  # type: ignore[arg-type]
    check.add_argument("study", nargs="?", metavar="STUDY", help="a TOML file; every key has a default")
    check.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="change a parameter or study key"
    )
    check.add_argument("--from", dest="start", metavar="STATE", help="the start (default: the study's, or flat)")
    check.add_argument("--out", metavar="DIR", default="vegfire-results/check", help="where to draw check.png")
    check.add_argument("--json", action="store_true", help="print what was found as JSON")
    check.add_argument("--quiet", action="store_true", help="no progress messages")

    of["report"] = commands.add_parser("report", help="write figures and one HTML page for a result")
    of["export"] = commands.add_parser("export", help="write a result as CSV, ParaView, GeoTIFF, NetCDF and GeoPackage")
    times = "the times of the rasters (default: five that span what matters)"
    of["export"].add_argument("--times", "--at", nargs="+", type=_number, metavar="T", help=times)
    formats = "only these of csv, vtk, geotiff, netcdf and gpkg; or table, for the small tables alone"
    of["export"].add_argument("--formats", nargs="+", metavar="FORMAT", help=formats)
    for name in ("report", "export"):
        of[name].add_argument("folder", metavar="DIR")
        of[name].add_argument("--out", metavar="DIR", help="where to write (default: inside the result)")
        of[name].add_argument("--json", action="store_true", help="print the files written as JSON")
    for name in ("diagram", "report"):
        plots = "what a diagram shows: value, profit, mean:FIELD or max:FIELD; repeatable"
        of[name].add_argument("--plot", action="append", default=[], metavar="QUANTITY", help=plots)
    new = commands.add_parser("new", help="write a commented study to edit; without a name, list them")
    new.add_argument("name", nargs="?", metavar="NAME")
    new.add_argument("folder", nargs="?", default=".", metavar="DIR", help="where to write it (default: here)")
    return parser
