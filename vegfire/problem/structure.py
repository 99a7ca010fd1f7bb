"""What a problem has beyond reaction and diffusion, as far as that changes its equations and not just their numbers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

from vegfire.models.base import Model

#: The input that scales both the cost which smooths a linear control and the give of a constraint. At 0 both are exact.
SOFTNESS = ":softness"
#: The input that a model reads as `p.t`.
TIME = ":t"
#: A constraint's strain is its violation over the softness times the state's size. No steady state may have more.
MOST_STRAIN = 20


@dataclass(frozen=True)
class Constraint:
    """A floor (`sign` 1) or a cap (-1) on a state, at every place or on its mean."""

    state: str
    sign: int
    is_mean: bool

    @property
    def name(self) -> str:
        return f"{'floor' if self.sign > 0 else 'cap'}_{'mean_' * self.is_mean}{self.state}"

    def in_words(self, bound: float) -> str:
        return f"{'mean ' * self.is_mean}{self.state} {'>=' if self.sign > 0 else '<='} {bound:g}"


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
            *(f"{kind}:{x.name}" for x in self.constraints for kind in ("bound", "stiffness")),
            *[SOFTNESS] * bool(self.linear or self.constraints),
        )

    @property
    def is_open(self) -> bool:
        return bool(self.sides or self.exchanging)

    @property
    def has_means(self) -> bool:
        return any(x.is_mean for x in self.constraints)


PLAIN = Structure()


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
def _subclass(kind: type, structure: Structure) -> type:
    return type(kind.__name__, (kind,), {"__structure__": structure, "__unposed__": kind})
