"""Models that depend on the time or end at one, with their exact values."""

import numpy as np
from cases.textbook import Small
from scipy.integrate import solve_ivp
from ufl import sin

from vegfire import Control, State


class Tracking(Small):
    """Linear and quadratic: a stock z with the inflow f is to be kept near 0."""

    parameters = {"f": 1.0, "a": 0.3, "D": 1.0, "rho": 0.1}
    states = {"z": State(1)}
    controls = {"k": Control()}
    size = (np.pi,)

    def dynamics(self, u, p):
        return {"z": p.f - p.a * u.z - u.k}

    def diffusion(self, p):
        return {"z": p.D}

    def profit(self, u, p):
        return -(u.z**2 + u.k**2) / 2


class Clocked(Tracking):
    def dynamics(self, u, p):
        return {"z": 1 + sin(p.t) - p.a * u.z - u.k}


class Salvaged(Tracking):
    def salvage(self, u, p):
        return 0.5 * u.z - u.z**2


def riccati(start, inflow, decay=0.3, rho=0.1, end=None, salvage=(0, 0), longest=0.5):
    """J of one mode of `Tracking`. The value function is -P z^2 / 2 + Q z + R, which is integrated back in time."""

    def rates(t, x):
        p, q, r = x
        a = decay(t) if callable(decay) else decay
        return (rho + 2 * a + p) * p - 1, (rho + a + p) * q + p * inflow(t), rho * r - q**2 / 2 - q * inflow(t)

    options = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-13, "max_step": longest}
    p, q, r = solve_ivp(rates, (end or 25 / rho, 0), (*salvage, 0), **options).y[:, -1]
    return -p * start**2 / 2 + q * start + r
