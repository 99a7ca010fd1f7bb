"""Models as users write them, after the textbooks."""

import math

from ufl import exp, ln

from vegfire import Control, Model, Parameter, State, Vegetation


class Pasture(Model):
    parameters = {"r": 0.5, "price": 1.0, "D": Parameter(0.1, at_least=0), "rho": 0.05}
    states = {"n": State(0.5, lower=0)}
    controls = {"E": Control(lower=0)}
    size = (6.0,)

    def dynamics(self, u, p):
        return {"n": u.n * (p.r * (1 - u.n) - u.E)}

    def diffusion(self, p):
        return {"n": p.D}

    def profit(self, u, p):
        return p.price * u.E * u.n - u.E**2


class Counted(Pasture):
    def quantities(self, u, p):
        return {"harvest": u.E * u.n}


class TwoStocks(Model):
    parameters = {"weight": 2.0, "rho": 0.05}
    states = {"a": State(0.5, lower=0), "b": State(0.5, lower=0)}
    controls = {"e": Control(lower=0), "f": Control(lower=0)}
    size = (6.0,)

    def dynamics(self, u, p):
        return {"a": u.a * (0.5 * (1 - u.a) - u.e), "b": u.b * (0.8 * (1 - u.b) - 0.2 * u.a - u.f)}

    def diffusion(self, p):
        return {"a": 0.1, "b": 0.2}

    def profit(self, u, p):
        return 2 * u.e * u.a + u.f * u.b - u.e**2 - u.f**2

    def quantities(self, u, p):
        stocks = {"biomass": u.a + p.weight * u.b, "balance": u.a * u.b}
        return stocks | {"effort": u.e + u.f, "catch": u.e * u.a + p.weight * u.f * u.b}


class Front(Pasture):
    """An invader with an Allee effect, which is culled."""

    size = (30.0,)

    def dynamics(self, u, p):
        return {"n": u.n * ((1 - u.n) * (u.n - 0.25) - u.E)}

    def diffusion(self, p):
        return {"n": 1}

    def profit(self, u, p):
        return -u.n - 10 * u.E**2


class AK(Model):
    parameters = {"A": 0.04, "rho": 0.03}
    states = {"K": State(1, lower=0)}
    controls = {"c": Control(lower=0)}
    size = (2 * math.pi,)

    def dynamics(self, u, p):
        return {"K": p.A * u.K - u.c}

    def diffusion(self, p):
        return {"K": 0.1}

    def profit(self, u, p):
        return -1 / u.c


class Emitter(Model):
    """Two controls under one power."""

    parameters = {"A": 2.5, "delta": 0.15, "rho": 0.04}
    states = {"P": State(1, lower=0)}
    controls = {"i": Control(lower=0), "b": Control(lower=0)}

    def dynamics(self, u, p):
        return {"P": u.i - 0.08 * u.b**0.5 - p.delta * u.P}

    def diffusion(self, p):
        return {"P": 0.2}

    def profit(self, u, p):
        return 2 * ((p.A - 1) * u.i - u.b) ** 0.5 - u.P


class LinearHarvest(Vegetation):
    controls = {"E": Control(lower=0, upper=0.3)}
    optimal_control = Model.optimal_control

    def harvest(self, u, p):
        return u.E * u.v

    def profit(self, u, p):
        return p.p * self.harvest(u, p) - 60 * p.c * u.E

    def open_access_control(self, u, p):
        return None


class LinearHarvestToo(LinearHarvest):
    def optimal_control(self, u, costate, p):
        return None


class AtRest(Model):
    """Nothing moves, so the answers of ordinary differential equations hold."""

    def diffusion(self, p):
        return dict.fromkeys(self.states, 0)


class Mine(AtRest):
    parameters = {"rho": 0.05}
    states = {"S": State(5, lower=0)}
    controls = {"q": Control(lower=0)}

    def dynamics(self, u, p):
        return {"S": -u.q}

    def profit(self, u, p):
        return u.q - u.q**2 / 2


class Steering(AtRest):
    parameters = {"rho": 0.0}
    states = {"s": State(1)}
    controls = {"f": Control()}

    def dynamics(self, u, p):
        return {"s": u.s + u.f}

    def profit(self, u, p):
        return -(u.f**2)

    def salvage(self, u, p):
        return -(u.s**2)


class CappedEmitter(Emitter):
    """Its bounds hold places where abatement would cost more than there is."""

    controls = {"i": Control(0, 1), "b": Control(0, 30)}


class Household(AtRest):
    """It spends x of its income y on a stock, at a falling rate of return, so that x has no closed form."""

    parameters = {"y": 0.2, "rho": 0.05}
    states = {"k": State(1, lower=0)}
    controls = {"x": Control(lower=0)}

    def dynamics(self, u, p):
        return {"k": u.x / (1 + u.x) + u.x - 0.1 * u.k}

    def profit(self, u, p):
        return 2 * (p.y - u.x) ** 0.5 + 0.3 * u.k


class Quota(AtRest):
    """A harvest above r / 4 ends the stock, although that may take long."""

    parameters = {"rho": 0.3}
    states = {"n": State(0.8, lower=0)}
    controls = {"h": Control(lower=0)}

    def dynamics(self, u, p):
        return {"n": 0.5 * u.n * (1 - u.n) - u.h}

    def profit(self, u, p):
        return u.h - 2 * u.h**2


class Reserves(Pasture):
    """Neubert's fishery, with discounting."""

    controls = {"E": Control(0, 2)}

    def dynamics(self, u, p):
        return {"n": u.n * (1 - u.n - u.E)}

    def diffusion(self, p):
        return {"n": 1}

    def profit(self, u, p):
        return u.E * u.n


class Budget(Model):
    """B counts what has been spent on culling."""

    parameters = {"rho": 0.0}
    states = {"n": State(0.5, lower=0), "B": State(1)}
    controls = {"k": Control(lower=0)}
    size = (6.0,)

    def dynamics(self, u, p):
        return {"n": u.n * (0.5 * (1 - u.n) - u.k), "B": u.k}

    def diffusion(self, p):
        return {"n": 0.3, "B": 0}

    def profit(self, u, p):
        return -u.n - u.k**2 / 2


class Outbreak(Model):
    parameters = {"beta": 0.5, "rho": 0.0}
    states = {"S": State(1, lower=0), "I": State(0.1, lower=0)}
    controls = {"L": Control(0, 0.9)}

    def dynamics(self, u, p):
        new = p.beta * (1 - u.L) * u.S * u.I
        return {"S": -new, "I": new - 0.2 * u.I}

    def diffusion(self, p):
        return {"S": 0.05, "I": 0.05}

    def profit(self, u, p):
        return -5 * u.I - u.L**2 / 2


class UnboundedMine(Mine):
    states = {"S": State(5)}


class Cake(Mine):
    states = {"S": State(1, lower=0)}

    def profit(self, u, p):
        return 2 * u.q**0.5


class Saver(AtRest):
    parameters = {"interest": 0.03, "rho": 0.05}
    states = {"k": State(10)}
    controls = {"c": Control(lower=0)}

    def dynamics(self, u, p):
        return {"k": p.interest * u.k - u.c}

    def profit(self, u, p):
        return ln(u.c)


class PovertyTrap(AtRest):
    parameters = {"rho": 0.1}
    states = {"k": State(1, lower=0)}
    controls = {"c": Control(lower=0)}

    def dynamics(self, u, p):
        return {"k": u.k**2 / (1 + u.k**2) - 0.1 * u.k - u.c}

    def profit(self, u, p):
        return 2 * u.c**0.5


class Rocket(AtRest):
    parameters = {"rho": 0.0}
    states = {"h": State(0.01), "v": State(0.1), "m": State(1, lower=0)}
    controls = {"T": Control(0, 3.5)}

    def dynamics(self, u, p):
        return {"h": u.v, "v": (u.T - 310 * u.v**2 * exp(-500 * u.h)) / u.m - 1 / (1 + u.h) ** 2, "m": -2 * u.T}

    def profit(self, u, p):
        return 0

    def salvage(self, u, p):
        return u.h


class Shared(AtRest):
    parameters = {"rho": 0.05}
    states = {"P": State(1)}
    controls = {"a": Control(lower=0), "b": Control(lower=0)}
    size = ()

    def dynamics(self, u, p):
        return {"P": 1 - u.a - 2 * u.b - 0.5 * u.P}

    def profit(self, u, p):
        return -(u.P**2) - u.a**2 - 20 * u.b**2

    def quantities(self, u, p):
        return {"spending": u.a + u.b}


class Pitchfork(Model):
    """It has no space."""

    parameters = {"r": 0.5, "rho": 1.0}
    states = {"z": State(1)}
    controls = {"h": Control()}
    size = ()

    def dynamics(self, u, p):
        return {"z": p.r * u.z - u.z**3 + u.h}

    def profit(self, u, p):
        return -(u.z**2) - 16 * u.h**2
