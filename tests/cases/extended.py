"""Models with transport, boundaries and general controls, as users write them."""

from cases.textbook import Stock
from ufl import dot, exp, grad, ln

from vegfire import Control, State


class Sloping(Stock):
    """The stock slides down a map."""

    parameters = {**Stock.parameters, "height": 0.0}

    def flux(self, u, p):
        return {"n": -p.D * grad(u.n) - u.n * grad(p.height)}


class Chemotaxis(Stock):
    """The stock climbs the gradient of its food, which does not move; and a ragged stock is a cost."""

    states = {"n": State(0.5, lower=0), "food": State(1, lower=0)}

    def dynamics(self, u, p):
        return {"n": p.r * u.n * (u.food - u.n) - u.h, "food": 1.2 - u.food - 0.4 * u.n * u.food}

    def diffusion(self, p):
        return {"food": 0}

    def flux(self, u, p):
        return {"n": -p.D * grad(u.n) + 0.2 * u.n * grad(u.food)}

    def profit(self, u, p):
        return super().profit(u, p) - 0.01 * dot(grad(u.n), grad(u.n))


class NoClosedForm(Stock):
    def profit(self, u, p):
        return super().profit(u, p) - 0.02 * exp(8 * u.h)


class TwoFleets(Stock):
    """Coupled controls without a closed form, one of which a share of the stock caps."""

    controls = {"h": Control(lower=0, upper=lambda u, p: 0.12 * u.n), "k": Control(lower=0)}

    def dynamics(self, u, p):
        return {"n": p.r * u.n * (1 - u.n) - u.h - u.k}

    def profit(self, u, p):
        return u.h + 0.1 * ln(u.k) - (u.h + u.k) ** 2 / u.n - 0.02 * exp(8 * u.k) - 2 * u.h**2


class LinearEffort(Stock):
    controls = {"E": Control(lower=0, upper=1)}

    def dynamics(self, u, p):
        return {"n": u.n * (p.r * (1 - u.n) - u.E)}

    def profit(self, u, p):
        return (u.n - 0.2) * u.E


class LethalEdge(Stock):
    controls = {"E": Control(lower=0)}

    def dynamics(self, u, p):
        return {"n": u.n * (1 - u.n - u.E)}

    def diffusion(self, p):
        return {"n": 1.0}

    def profit(self, u, p):
        return (u.n - 0.1) * u.E - 0.1 * u.E**2


class Shore(Stock):
    """Fished from boats and from the left shore, with a nonlinear loss on the right."""

    controls = {"h": Control(lower=0), "k": Control(lower=0, on="left")}

    def boundary_flux(self, u, p):
        return {"left": {"n": 0.2 * u.k * u.n}, "right": {"n": 0.05 * u.n**2}}

    def boundary_profit(self, u, p):
        return {"left": 0.2 * u.k * u.n - 0.05 * u.k**2}
