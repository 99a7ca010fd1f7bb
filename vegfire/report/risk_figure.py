"""The figure of a plan's scores on scenarios."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from vegfire.report.labels import Record
from vegfire.report.risk import has_mean, policy_name
from vegfire.report.style import BLUE, GREY, RED, Sheet, legend, literal


def risk_figure(summary: Record) -> Figure:
    """J in each scenario, for each policy."""
    policies = summary["policies"]
    sheet = Sheet(size=(4.6, 0.45 * len(policies) + 0.2), margins=(1.2, 0.25, 0.5, 0.4))
    axes = sheet.panel(x="value J")
    for row, entry in enumerate(policies.values()):
        values, labels = np.array(entry["values"], float), (None, None) if row else ("a scenario", "mean and its error")
        axes.plot(values, row + np.linspace(-0.22, 0.22, len(values) + 2)[1:-1], ".", color=BLUE, label=labels[0])
        if has_mean(entry):
            axes.errorbar(entry["mean"], row, xerr=entry["mean_error"], fmt="D", color=RED, ms=5, label=labels[1])
    if summary.get("planned_value") is not None:
        axes.axvline(summary["planned_value"], color=GREY, linestyle="--", linewidth=0.8, label="as planned")
    axes.set_yticks(range(len(policies)), [literal(policy_name(key)) for key in policies])
    axes.set_ylim(len(policies) - 0.5, -0.5)
    legend(axes, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    return sheet.figure
