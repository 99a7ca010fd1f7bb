"""What a problem has beyond reaction and diffusion, as far as that changes its equations and not just their numbers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Literal

from vegfire.models.base import Model

#: The input that scales both the cost which smooths a linear control and the give of a constraint. At 0 both are exact.
SOFTNESS = ":softness"
#: The input that a model reads as `p.t`.
TIME = ":t"
#: The input by which the states that count totals decay, so that there are flat states. Paths do not feel it.
LEAK = ":leak"
#: A constraint's strain is its violation over the softness times the state's size. No steady state may have more.
MOST_STRAIN = 20
#: A node is in a constraint's region if more than this share of its surroundings is.
IN_REGION = 0.5


@dataclass(frozen=True)
class Constraint:
    """A floor (`sign` 1) or a cap (-1) on a state, a control or a quantity. An equality is a floor that also pulls.

    Its inputs are its "bound:", its "where:" if it `is_regional`, and a "stiffness:" that is 0 once it is lifted.
    """

    subject: str
    sign: int
    #: "mean", "total", "final" or "final_mean"; else it holds at every place and time.
    scope: str = ""
    is_equality: bool = False
    is_regional: bool = False
    #: Whether it holds at the final time alone.
    is_final: bool = False
    #: One without controls is kept by "multipliers" along the path. Any other is part of the control law: as a "bound"
    #: of its only control, or else by a "price" on its subject.
    kept_by: Literal["multipliers", "bound", "price"] = "multipliers"

    @cached_property
    def name(self) -> str:
        kind = "equal" if self.is_equality else "floor" if self.sign > 0 else "cap"
        return "_".join(filter(None, (kind, self.scope, self.subject)))

    @property
    def is_mean(self) -> bool:
        return self.scope in ("mean", "total", "final_mean")

    @property
    def bounded(self) -> str:
        """The field that is held to the bound. For a total, that is the state which counts it."""
        return f"total_{self.subject}" if self.scope == "total" else self.subject

    @property
    def is_penalised(self) -> bool:
        """Whether steady states feel it as a penalty."""
        return self.kept_by == "multipliers" and self.scope in ("", "mean")

    @property
    def inputs(self) -> tuple[str, ...]:
        kinds = ["bound", "stiffness", *["where"] * self.is_regional]
        kinds += ["shift"] * self.is_penalised + ["price"] * (self.kept_by == "price")
        return tuple(f"{kind}:{self.name}" for kind in kinds)

    def in_words(self, bound: float | str) -> str:
        relation = "=" if self.is_equality else ">=" if self.sign > 0 else "<="
        words = self.scope.replace("_", " "), self.subject, relation, bound if isinstance(bound, str) else f"{bound:g}"
        return " ".join(filter(None, words))


@dataclass(frozen=True)
class Structure:
    #: Those of `flux`, `boundary_flux`, `boundary_profit` and `salvage` that the model has.
    methods: tuple[str, ...] = ()
    #: That of the land, if the model has a `Transport`; 0 if its states move by its `diffusion` alone.
    dimension: int = 0
    #: The maps whose gradients occur.
    sloping: tuple[str, ...] = ()
    #: The parts of the boundary on which the model has terms.
    sides: tuple[str, ...] = ()
    #: The states that a study holds on the boundary, or exchanges with the outside.
    exchanging: tuple[str, ...] = ()
    #: The controls in which the Hamiltonian is linear.
    linear: tuple[str, ...] = ()
    constraints: tuple[Constraint, ...] = ()
    #: Whether some state does not diffuse, at least in places.
    immobile: bool = False
    #: Whether the model reads the time.
    timed: bool = False

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        """What these terms need at each point, beside the model's parameters.

        With a lumped mass, an integral over a side is one over the nodes, weighted by each node's share of the side
        over its share of the area. "side:" is that weight, and "exchange:" is that times the rate.
        """
        return (
            *[TIME] * self.timed,
            *(f"slope:{name}:{axis}" for name in self.sloping for axis in range(self.dimension)),
            *(f"side:{name}" for name in self.sides),
            *(f"{kind}:{name}" for name in self.exchanging for kind in ("exchange", "outside")),
            *(f"{kind}:{name}" for name in self.linear for kind in ("cost", "centre")),
            *(name for x in self.constraints for name in x.inputs),
            *[LEAK] * bool(self.totals),
            *[SOFTNESS] * bool(self.linear or self.constraints),
        )

    @property
    def is_open(self) -> bool:
        return bool(self.sides or self.exchanging)

    @property
    def has_means(self) -> bool:
        return any(x.scope == "mean" for x in self.constraints)

    @cached_property
    def totals(self) -> dict[str, Constraint]:
        """By the state that counts each. Those are the model's last."""
        return {x.bounded: x for x in self.constraints if x.scope == "total"}

    @cached_property
    def priced(self) -> tuple[Constraint, ...]:
        """Those on means come first."""
        return tuple(sorted(self.kept_by("price"), key=lambda x: not x.is_mean))

    def kept_by(self, means: str) -> tuple[Constraint, ...]:
        return tuple(x for x in self.constraints if x.kept_by == means)


PLAIN = Structure()


def input_label(name: str) -> str:
    """As a message names a parameter, or the bound or region of a constraint."""
    kind, _, constraint = name.partition(":")
    return f"{'region' if kind == 'where' else kind} of {constraint}" if constraint else f"parameter {name}"


def structure_of(model: Model | type[Model]) -> Structure:
    return getattr(model, "__structure__", PLAIN)


def unposed(kind: type[Model]) -> type[Model]:
    """The class as the user wrote it."""
    return getattr(kind, "__unposed__", kind)


def posed(model: Model, structure: Structure) -> Model:
    """As an instance of a subclass that carries the structure, since kernels are compiled once for a class."""
    kind: type = unposed(type(model))
    return (kind if structure == PLAIN else _subclass(kind, structure))(**model.values)


@cache
def _subclass(kind: type[Model], structure: Structure) -> type:
    """A stated control law knows of no prices, and can be cut off at a bound only if it is for one control."""
    is_derived = structure.priced or (structure.kept_by("bound") and len(kind.controls) > 1)
    law = {"optimal_control": Model.optimal_control} if is_derived else {}
    return type(kind.__name__, (kind,), {"__structure__": structure, "__unposed__": kind, **law})
