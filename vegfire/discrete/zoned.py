"""A level whose controls or taxes are decided zone by zone."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.geometry.zones import Zones
from vegfire.parallel import total
from vegfire.problem.pointwise import Pointwise
from vegfire.problem.quantities import quantity_names
from vegfire.spaces.patches import Patches


class ZonedLevel:
    """The `regime` is "effort" or "tax". Decisions are arrays (zones, controls or costates), in the model's units.

    The decisions themselves have to keep the constraints. Only land that a constraint closes, or on which it sets a
    control, is fenced off whatever is decided. A *view* is the level at some time. Collective.
    """

    def __init__(self, level: SemiDiscreteSystem, zones: Zones, regime: str) -> None:
        self.level, self.regime, self.count = level, regime, len(zones.names)
        self.patches = patches = Patches.on(level.space, [*(x.zones for x in level.problem.zoned.values()), zones])
        #: For each patch, its zone and its share of the land.
        self.zones, self.weights = patches.labels[:, -1], level.space.weights[patches.nodes] * patches.shares
        self.areas = self.sums(np.ones((len(self.weights), 1)))[:, 0]
        self.names = level.under(regime).imposed_names
        self._maps = level.parameters.blend(level.in_patches(patches))
        self._has_edges = self.count > 1 or bool(self._maps)

    def sums(self, values: Array) -> Array:
        """Over each zone, of values (..., patches, columns) times their shares of the land."""
        sums = np.zeros((self.count, *values.shape[:-2], values.shape[-1]))
        np.add.at(sums, self.zones, np.moveaxis(values * self.weights[:, None], -2, 0))
        return np.moveaxis(total(self.level.comm, sums), 0, -2)

    def imposing(self, view: SemiDiscreteSystem, decisions: Array) -> SemiDiscreteSystem:
        """The states alone, under these decisions."""
        view, patches, values = view.under(self.regime), self.patches, decisions[self.zones]
        reaction, edges = _unregulated(view), None
        if self._has_edges:
            inputs = self._maps | dict(zip(self.names, values.T, strict=True))
            edges = patches.edges.giving({name: x[patches.is_on_edge] for name, x in inputs.items()})
        return view.reacting(replace(reaction, edges=edges)).imposing(patches.means(values))

    def in_patches(self, view: SemiDiscreteSystem, decisions: Array) -> Pointwise:
        """The same reaction, with each patch as a point."""
        imposed = dict(zip(self.names, decisions[self.zones].T, strict=True))
        return _unregulated(view.under(self.regime)).of_points(self.patches.nodes, self._maps | imposed)


def fields_of(reaction: Pointwise, states: Array) -> dict[str, Array]:
    """The states, controls, quantities and profit in the model's units, from the scaled states."""
    model, outcome = reaction.model, reaction.outcome(states)
    columns = np.c_[states * reaction.scale, outcome[:, :-1], reaction.quantities(states), outcome[:, -1]]
    return dict(zip((*model.states, *model.controls, *quantity_names(model), "profit"), columns.T, strict=True))


def _unregulated(view: SemiDiscreteSystem) -> Pointwise:
    """Its reaction without what would keep constraints on the controls by itself."""
    reaction = view.reaction
    if not (kinds := [x for x in view.structure.constraints if x.kept_by != "multipliers"]):
        return reaction
    values, fields = dict(reaction.values), dict(reaction.fields)
    for x in kinds:
        name, bound = f"stiffness:{x.name}", (values | fields)[f"bound:{x.name}"]
        if x.kept_by == "price":
            values[name], fields[f"price:{x.name}"] = 0.0, np.zeros(view.shape[0])
        elif not x.is_equality:
            fields[name] = np.full(view.shape[0], values[name] * (x.sign < 0)) * np.less_equal(bound, 0)
    return replace(reaction, values=values, fields=fields, market=None)
