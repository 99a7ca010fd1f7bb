"""Models as users write them, after the textbooks and OCMat's manual."""

import math

from ufl import grad

from vegfire import Control, Model, Parameter, State


class Small(Model):
    """A domain so small that every state is flat, so the answers of ordinary differential equations hold."""

    size = (1.0,)

    def diffusion(self, p):
        return dict.fromkeys(self.states, 1.0)


class Ramsey(Small):
    parameters = {"sigma": 0.3, "rho": 0.03}
    states = {"k": State(5, lower=0)}
    controls = {"c": Control(lower=0)}

    def dynamics(self, u, p):
        return {"k": u.k**0.3 - 0.05 * u.k - u.c}

    def profit(self, u, p):
        return u.c ** (1 - p.sigma) / (1 - p.sigma)


class Transboundary(Model):
    parameters = {"A": 3.0, "delta": 0.1, "gamma": 0.5, "rho": 0.03}
    states = {"P": State(1, lower=0)}
    controls = {"i": Control(lower=0)}
    size = (2 * math.pi,)

    def dynamics(self, u, p):
        return {"P": u.i - p.delta * u.P}

    def diffusion(self, p):
        return {"P": 0.2}

    def profit(self, u, p):
        return ((p.A - 1) * u.i) ** (1 - p.gamma) / (1 - p.gamma) - u.P


class Schaefer(Small):
    parameters = {"eps": Parameter(1e-4, at_least=0), "rho": 0.05}
    states = {"n": State(0.5, lower=0)}
    controls = {"E": Control(lower=0, upper=2)}

    def dynamics(self, u, p):
        return {"n": u.n * (1 - u.n - u.E)}

    def profit(self, u, p):
        return (u.n - 0.1) * u.E - p.eps * u.E**2


class Grazers(Small):
    parameters = {"n": 30.0, "rho": 0.03}
    states = {"F": State(1, lower=0), "A": State(10, lower=0)}
    controls = {"h": Control(lower=0)}

    def dynamics(self, u, p):
        return {
            "F": u.F * (1 - u.F / u.A - u.h) - u.F**2 / (0.55 * (1 + u.F**2)),
            "A": p.n - 0.05 * u.A - 1.5 * u.A * u.F,
        }

    def profit(self, u, p):
        return u.h * u.F - u.h**2


class Pitchfork(Small):
    parameters = {"r": 0.5, "rho": 1.0}
    states = {"x": State(1)}
    controls = {"h": Control()}

    def dynamics(self, u, p):
        return {"x": p.r * u.x - u.x**3 + u.h}

    def profit(self, u, p):
        return -(u.x**2) - 16 * u.h**2


class Unmanaged(Small):
    """The control rests at 0."""

    regime = "private"
    controls = {"h": Control()}

    def profit(self, u, p):
        return -(u.h**2) + getattr(u, next(iter(self.states)))


class Schnakenberg(Unmanaged):
    parameters = {"b": Parameter(2.0, above=0), "a": 0.1921, "rho": 0.05}
    states = {"u": State(1, lower=0), "v": State(1, lower=0)}

    def dynamics(self, u, p):
        return {"u": p.a - u.u + u.u**2 * u.v, "v": p.b - u.u**2 * u.v}


class Competition(Unmanaged):
    parameters = {"g": Parameter(0.25, above=0), "rho": 0.05}
    states = {"m": State(0.3, lower=0), "c": State(0.3, lower=0)}

    def dynamics(self, u, p):
        free = 1 - u.m - u.c
        return {"m": u.m * (0.15 * u.c - p.g / (1 - u.c) + 0.7 * free), "c": u.c * (free - 0.4 - 0.15 * u.m)}


class Stock(Model):
    parameters = {"r": 0.5, "D": Parameter(0.1, at_least=0), "rho": 0.05}
    states = {"n": State(0.5, lower=0)}
    controls = {"h": Control(lower=0)}
    size = (6.0,)

    def dynamics(self, u, p):
        return {"n": p.r * u.n * (1 - u.n) - u.h}

    def diffusion(self, p):
        return {"n": p.D}

    def profit(self, u, p):
        return u.h - u.h**2 / u.n


class Drifting(Stock):
    def dynamics(self, u, p):
        return {"n": super().dynamics(u, p)["n"] - 0.8 * u.n.dx(0)}


class Porous(Stock):
    def flux(self, u, p):
        return {"n": -0.6 * u.n * grad(u.n)}


class Quadratic(Small):
    parameters = {"F": 0.3, "rho": 0.05}
    states = {"z": State(1)}
    controls = {"k": Control()}

    def dynamics(self, u, p):
        return {"z": p.F * u.z - u.k}

    def profit(self, u, p):
        return u.z - u.z**2 / 2 - u.k**2 / 2
