"""Writes the figures, and the tables as a page in the form of docs/paper.md."""

import sys
from collections.abc import Iterator
from pathlib import Path

import vegfire
from paper.cases import state
from paper.comparison import POINTS, ROWS
from paper.figures import figures

INTRODUCTION = """# The paper against vegfire

The paper is H. Uecker, *Optimal harvesting and spatial patterns in a semi arid vegetation system* (arXiv 1505.06232).
`scripts/reproduce` writes this page to `reproduction/paper.md`, and the paper's nine figures beside it as PNG and PDF.
It fails if a number misses its converged value, which comes from a separate sixth-order finite-difference solver.
The 1D rows are tests too.

The paper's 1D figures belong to 40 linear elements, so vegfire's number on that mesh is given as well. p1 has peaks at
-5 and 5/3, p0 has one peak, and s1 has two unequal ones.
"""


def table(header: str, rows: list[list[str]]) -> str:
    return "\n".join([f"| {header} |", "|" + "---|" * len(rows[0]), *(f"| {' | '.join(row)} |" for row in rows)])


def sections(misses: list[str]) -> Iterator[str]:
    rows = []
    for row in ROWS:
        print(row.what, file=sys.stderr)
        value = row.compute(False)
        if row.converged is not None and not abs(value - row.converged) <= row.within:
            misses.append(f"{row.what}: {value} is not within {row.within} of {row.converged}")
        numbers = [row.compute(True) if row.on_paper_mesh else None, value, row.converged]
        rows.append([row.what, row.paper, *("" if x is None else f"{x:.6g}" for x in numbers), row.why])
    header = "Quantity | Paper | 40 linear elements | vegfire | Converged | Cause of the difference"
    yield "## Values and special points\n\n" + table(header, rows)

    rows = []
    for label, key, quoted in POINTS:
        found = state(*key)
        ours = [f"{found.mean[name]:.5g}" if name in found.mean else "-" for name in ("v", "w", "lambda", "mu")]
        ours += [
            f"{found.profit:.4g}",
            str(found.defect) if "mu" in found.mean else "unstable" if found.defect else "stable",
        ]
        rows.append([label, str(key[1]), *(f"{a} ({b})" for a, b in zip(ours, quoted.split(), strict=True))])
    note = "The paper's figures are in brackets. They differ through its meshes and its rounded private harvest rate."
    note += (
        "\nIts text has the private p1 lose stability near R = 61, which agrees with vegfire and not with its table."
    )
    yield f"## The paper's Table 2\n\n{note}\n\n" + table(
        "Point | R | mean v | mean w | mean lambda | mean mu | profit | defect", rows
    )

    values = vegfire.Vegetation().values
    yield "## The paper's Table 1\n\nThese are vegfire's defaults.\n\n" + table(
        " | ".join(values), [[f"{x:g}" for x in values.values()]]
    )


def main() -> int:
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "reproduction")
    folder.mkdir(parents=True, exist_ok=True)
    misses: list[str] = []
    (folder / "paper.md").write_text(INTRODUCTION + "\n" + "\n\n".join(sections(misses)) + "\n")
    for name, figure in figures(folder / "results"):
        print(f"figure {name}", file=sys.stderr)
        for suffix in ("png", "pdf"):
            figure.savefig(folder / f"figure-{name}.{suffix}", dpi=150)
    print("\n".join(misses) or f"All rows are met. See {folder}.")
    return int(bool(misses))


if __name__ == "__main__":
    raise SystemExit(main())
