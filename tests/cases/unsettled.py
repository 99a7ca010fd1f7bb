"""Models whose optimum no search for steady targets finds."""

from cases.textbook import Ramsey, Small

from vegfire import Control, State


class EndlessGrowth(Ramsey):
    parameters = {"sigma": 2.0, "rho": 0.04}

    def dynamics(self, u, p):
        return {"k": 0.1 * u.k - u.c}


class Invader(Small):
    parameters = {"a": 0.3, "damage": 0.2, "rho": 0.1}
    states = {"n": State(0.5, lower=0)}
    controls = {"E": Control(lower=0)}

    def dynamics(self, u, p):
        return {"n": u.n * ((u.n - p.a) * (1 - u.n) - u.E)}

    def profit(self, u, p):
        return -p.damage * u.n - 5 * u.E**2


class Reef(Small):
    parameters = {"s": 0.325, "rho": 0.1}
    states = {"F": State(1, lower=0), "A": State(1, lower=0), "C": State(0.5, lower=0)}
    controls = {"h": Control(lower=0)}

    def dynamics(self, u, p):
        eaten = u.F**2 / ((u.C + 0.25) * (1 + u.F**2))
        return {
            "F": u.F * (1 - u.F / (10 * u.A) - u.h) - eaten,
            "A": 1 - 0.05 * u.A - u.A * u.F,
            "C": u.C / (u.C + p.s * u.A) - u.C,
        }

    def profit(self, u, p):
        return u.h * u.F - u.h**2 + u.C
