"""Models for the tests, written through the public interface."""

import vegfire
from vegfire import Control, Model, State


class LinearQuadratic(Model):
    """x_t = D x_xx + a x + k, with the profit -(q x^2 + k^2) / 2. Each cosine mode has its own Riccati equation."""

    parameters = {"a": 0.2, "q": 1.0, "D": 0.3, "rho": 0.1}
    states = {"s": State()}
    controls = {"k": Control()}
    size = (4.0,)

    def dynamics(self, u, p):
        return {"s": p.a * u.s + u.k}

    def diffusion(self, p):
        return {"s": p.D}

    def profit(self, u, p):
        return -(p.q * u.s**2 + u.k**2) / 2


class FoodChain(Model):
    """Three states, and two bounded controls that share a cost."""

    parameters = {"supply": 1.0, "limit": 0.12, "rho": 0.1}
    states = {"food": State(1, 0), "prey": State(1, 0), "predator": State(0.5, 0)}
    controls = {"a": Control(0, "limit"), "b": Control(0)}
    size = (3.0,)

    def dynamics(self, u, p):
        return {
            "food": p.supply - 0.5 * u.food - 0.5 * u.food * u.prey,
            "prey": u.prey * (0.9 * u.food - 0.2 * u.prey - 0.3 * u.predator) - u.a,
            "predator": u.predator * (0.5 * u.prey - 0.6 * u.predator) - u.b,
        }

    def diffusion(self, p):
        return {"food": 1.0, "prey": 0.2, "predator": 0.4}

    def profit(self, u, p):
        return u.a + 1.2 * u.b - (u.a**2 + u.a * u.b + 2 * u.b**2) - (u.predator - 1) ** 2


class DerivedVegetation(vegfire.Vegetation):
    def optimal_control(self, u, costate, p):
        return None
