"""Models for the tests, written through the public interface."""

import numpy as np

import vegfire
from vegfire import Control, Model, State
from vegfire.readers.formula import Formula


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


class Manufactured(Model):
    """s_t = Laplace s - s^3 + source + k, with the profit -((s - goal)^2 + k^2) / 2, on a box of side 2."""

    parameters = {"source": 1.0, "goal": 1.0, "rho": 0.5}
    states = {"s": State()}
    controls = {"k": Control()}

    def dynamics(self, u, p):
        return {"s": p.source - u.s**3 + u.k}

    def diffusion(self, p):
        return {"s": 1.0}

    def profit(self, u, p):
        return -((u.s - p.goal) ** 2 + u.k**2) / 2

    @classmethod
    def solved(cls, dimension):
        """The model whose steady state is s = 1 + wave / 2 with the costate 0.2 + wave / 10, and its value."""
        wave, square = "*".join(f"cos(pi*({x} + 1)/2)" for x in "xy"[:dimension]), dimension * np.pi**2 / 4
        s, price = f"(1 + {wave}/2)", f"(0.2 + {wave}/10)"
        gap = f"(0.5 + 3*{s}^2)*{price} + {square / 10}*{wave}"
        axis = (np.arange(200) + 0.5) / 100 - 1
        points = np.stack([x.ravel() for x in np.meshgrid(*[axis] * dimension)], -1)
        value = Formula(f"-(({gap})^2 + {price}^2)").at(points).mean()
        return cls(source=f"{s}^3 + {square / 2}*{wave} - {price}", goal=f"{s} + {gap}"), value
