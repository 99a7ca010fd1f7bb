"""A problem's forcing at one rank's nodes: at instants, and averaged over intervals so that nothing slips between."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

from vegfire.arrays import Array, Index
from vegfire.models.base import Model
from vegfire.parallel import collectively, largest
from vegfire.problem.forcing import SCAN_STEPS, Forcing, is_spatial, scan_times
from vegfire.problem.records import Record
from vegfire.problem.structure import TIME
from vegfire.spaces.space import Space

#: An interval is integrated over at least this many panels, and over those of a scan. By whether the forcing is a
#: formula in space too, which is dear to evaluate.
PANELS, SCANNED = {False: 16, True: 2}, {False: SCAN_STEPS, True: 1024}
#: So many time meshes are remembered.
REMEMBERED = 6
#: A periodic forcing is smooth if its trigonometric polynomial is within this share of it at the instants.
SMOOTH = 1e-3

#: For each input that varies in time: its values (times, own nodes), or (times,) if it is the same everywhere.
Inputs = dict[str, Array]


class LocalForcing:
    """All is collective over the space."""

    def __init__(self, forcing: Forcing, model: Model, space: Space) -> None:
        self.forcing, self._model, self._comm = forcing, model, space.comm
        self._mixers = {name: forcing.mixer(name, space.points) for name in forcing.sources}
        self._is_dear = any(is_spatial(x) and not isinstance(x, Record) for x in forcing.sources.values())
        self._known: dict[bytes, Inputs] = {}

    def at(self, times: Array) -> Inputs:
        return self._mixed(times, times, None)

    def during(self, edges: Array) -> Inputs:
        """The means over the intervals between the `edges`. One that is longer than a period gets the mean over that,
        since what is left over of a season would only add noise."""

        def means(edges: Array) -> Inputs:
            times, weights, interval = self._quadrature(edges)
            return self._mixed((edges[1:] + edges[:-1]) / 2, times, _averaging(weights, interval))

        def steadied() -> Inputs:
            inputs, period = means(edges), self.forcing.period
            if period and (is_long := np.diff(edges) > period).any():
                whole = means(np.array([0, period]))
                for name in self._mixers:
                    inputs[name][is_long] = whole[name]
            return inputs

        return self._remembered(edges.tobytes(), steadied)

    def for_quadrature(self, edges: Array, points: Array, onset: float) -> Inputs:
        """At the Gauss `points` (intervals, 3) in log(t + onset): the values with which their rule is exact for the
        discounted forcing times any quadratic. So an interval that spans many seasons aliases none of them."""

        def projected() -> Inputs:
            times, weights, interval = self._quadrature(edges)
            weights *= np.exp(-self.forcing.rho * (times - edges[interval]))
            nodes = np.log(points + onset)[interval]
            others = np.stack([np.roll(nodes, 1, 1), np.roll(nodes, 2, 1)])
            lagrange = ((np.log(times + onset)[:, None] - others) / (nodes - others)).prod(0)
            rows = 3 * interval[:, None] + np.arange(3)
            return self._mixed(points.ravel(), times, _averaging(weights[:, None] * lagrange, rows))

        return self._remembered(edges.tobytes() + points.tobytes(), projected)

    def over_period(self, count: int) -> Inputs:
        """At so many evenly spaced instants. A forcing that they do not resolve is averaged around each."""
        return self._remembered(b"period %d" % count, lambda: self._over_period(count))

    def _over_period(self, count: int) -> Inputs:
        assert self.forcing.period
        step, instants = self.forcing.period / count, np.arange(count, dtype=np.float64)
        times, weights, interval = self._quadrature((np.arange(count + 1) - 0.5) * step + self.forcing.period)
        angles = np.pi * (times - step * instants[:, None]) / self.forcing.period
        dirichlet = np.sinc(count * angles / np.pi) / np.sinc(angles / np.pi)
        projected = self._mixed(step * instants, times, sp.csr_array(dirichlet * weights / step))
        exact = self.at(step * instants)
        for name, values in exact.items():
            if largest(self._comm, abs(values - projected[name])) > SMOOTH * largest(self._comm, abs(values)):
                return self._mixed(step * instants, times, _averaging(weights, interval))
        return exact

    def _quadrature(self, edges: Array) -> tuple[Array, Array, Index]:
        """Gauss points on fine panels that end at the rows of any record; their weights; and their intervals."""
        forcing, panels = self.forcing, PANELS[self._is_dear]
        cuts = [np.interp(np.arange((len(edges) - 1) * panels + 1) / panels, np.arange(len(edges)), edges)]
        cuts.append(scan_times(edges[-1], forcing.rho, SCANNED[self._is_dear]))
        cuts.append(forcing.knots(edges[-1]))
        ends = np.unique(np.clip(np.concatenate(cuts), edges[0], edges[-1]))
        nodes, weights = np.polynomial.legendre.leggauss(3)
        half, interval = np.diff(ends)[:, None] / 2, np.searchsorted(edges, ends[:-1], "right") - 1
        return (ends[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel(), interval.repeat(3)

    def _mixed(self, instants: Array, times: Array, weights: sp.csr_array | None) -> Inputs:
        inputs = {TIME: self.forcing.at_sources(instants)}
        for name, mixer in self._mixers.items():
            mix, limits = partial(mixer, times, weights), self._model.limits(name)
            values = collectively(self._comm, mix) if is_spatial(self.forcing.sources[name]) else mix()[:, 0]
            inputs[name] = np.clip(values, max(limits.above, limits.at_least), limits.below)
        return inputs

    def _remembered(self, key: bytes, compute: Callable[[], Inputs]) -> Inputs:
        self._known[key] = self._known.pop(key) if key in self._known else compute()
        if len(self._known) > REMEMBERED:
            del self._known[next(iter(self._known))]
        return self._known[key]


def _averaging(weights: Array, rows: Index) -> sp.csr_array:
    """The matrix with these entries in each column, scaled so that its rows sum to 1."""
    columns = np.arange(len(weights)).repeat(weights.size // len(weights))
    matrix = sp.csr_array((weights.ravel(), (rows.ravel(), columns)))
    return sp.csr_array(sp.diags_array(1 / matrix.sum(1)) @ matrix)
