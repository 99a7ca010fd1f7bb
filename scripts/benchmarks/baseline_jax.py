"""The peer that a capable user would write in an afternoon: JAX differentiates a simulation, and L-BFGS raises J.

The vegetation model on a rectangle, on a cosine grid, in single precision on all cores. The unknown is the harvest for
each unit of biomass, linear in time between knots. The first guess rests evenly spaced spots, at the spacing that
vegfire finds best. It prints the seconds taken, start-up included, and J of its last policy by a finer, extrapolated
simulation, which is not timed.

Usage: baseline_jax.py LX,LY [R=FORMULA] [v=FORMULA] [w=FORMULA] [apart=8.7] [seconds=60]
"""

import time

BEGAN = time.perf_counter()
# ruff: noqa: E402
import json
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft, optimize

G, D, DELTA, BETA, XI, RU, RW = 1e-3, 0.03, 0.005, 0.9, 1e-3, 0.01, 0.1
D1, D2, RHO, C, P, ALPHA = 0.05, 10, 0.03, 1, 1.1, 0.3
SPACING, HORIZON, KNOTS, FIRST_STEP = 0.25, 200, 24, 0.1
#: Steps are grouped in blocks of so many, so that the gradient touches all knots once a block and not once a step.
BLOCK = 16
DEFAULTS = {"R": "20", "v": "223.586", "w": "9.620321", "apart": "8.7", "seconds": "60"}


class Land:
    def __init__(self, size: list[float]) -> None:
        self.size, self.shape = size, tuple(round(length / SPACING) for length in size)
        sides = list(zip(self.shape, size, strict=True))
        self.x, self.y = np.meshgrid(*(((np.arange(n) + 0.5) / n - 0.5) * length for n, length in sides), indexing="ij")
        kx, ky = (np.pi * np.arange(n) / length for n, length in sides)
        self.k2 = jnp.asarray(kx[:, None] ** 2 + ky**2)
        self.cx, self.cy = (jnp.asarray(fft.dct(np.eye(n), axis=0, norm="ortho")) for n in self.shape)

    def field(self, formula: str) -> np.ndarray:
        return eval(formula, {**vars(np), "x": self.x, "y": self.y}) + np.zeros(self.shape)

    def diffuse(self, u: Any, rate: Any, dt: Any, coefficient: float, brake: Any = 0.0) -> Any:
        """One step, implicit in diffusion; `brake` keeps a stiff explicit decay stable."""
        modes = self.cx @ (u + dt * (rate + brake * u)) @ self.cy.T
        return self.cx.T @ (modes / (1 + dt * (brake + coefficient * self.k2))) @ self.cy

    def spots(self, apart: float) -> np.ndarray:
        """The distance to a hexagonal lattice that fits the land."""
        columns, rows = max(1, round(2 * self.size[0] / apart)), max(1, round(self.size[1] / (0.866 * apart)))
        sites = [
            ((i / columns - 0.5) * self.size[0], (j / rows - 0.5) * self.size[1])
            for i in range(columns + 1)
            for j in range(rows + 1)
            if (i + j) % 2 == 0
        ]
        return np.min([np.hypot(self.x - a, self.y - b) for a, b in sites], 0)


def value_of(land: Land, rain: Any, start: Any, knots: np.ndarray, first_step: float) -> Callable[[Any], Any]:
    """J as a function of the harvest rates at the knots."""
    lengths, usual = np.diff(knots), FIRST_STEP * np.minimum(np.exp(RHO * knots[:-1] / 2), 6)
    counts = np.ceil(lengths / usual).astype(int) * round(FIRST_STEP / first_step)
    dt, k = np.repeat(lengths / counts, counts), np.repeat(np.arange(len(counts)), counts)
    t = np.r_[0, np.cumsum(dt)]
    share, weight = (t[:-1] + dt / 2 - knots[k]) / lengths[k], -np.diff(np.exp(-RHO * t)) / RHO
    weight[-1] += np.exp(-RHO * t[-1]) / RHO
    pad = -len(dt) % BLOCK
    mix = np.zeros((len(k) + pad, len(knots)))
    mix[np.arange(len(k)), k], mix[np.arange(len(k)), k + 1] = 1 - share, share
    blocks = mix.reshape(-1, BLOCK, len(knots)), *(np.r_[x, np.zeros(pad)].reshape(-1, BLOCK) for x in (dt, weight))

    @jax.checkpoint
    def step(u: Any, given: Any) -> Any:
        (v, w), (h, dt, weight) = u, given
        growth = (G * w * jnp.sqrt(v) - D * (1 + DELTA * v) - h) * v
        wetting = rain * (BETA + XI * v) - (RU * v + RW) * w
        profit = jnp.mean(v * (P * h - C * (h + 1e-9) ** (1 / (1 - ALPHA))))
        brake = jnp.maximum(0, 8 - 1 / (dt + 1e-9))
        later = jnp.maximum(land.diffuse(v, growth, dt, D1), 1e-3), land.diffuse(w, wetting, dt, D2, brake)
        return later, weight * profit

    def value(rates: Any) -> Any:
        def steps(u: Any, given: Any) -> Any:
            u, gains = jax.lax.scan(step, u, (jnp.tensordot(given[0], rates, 1), *given[1:]))
            return u, gains.sum()

        return jax.lax.scan(steps, start, tuple(map(jnp.asarray, blocks)))[1].sum()

    return value


def main() -> None:
    given = DEFAULTS | dict(x.split("=", 1) for x in sys.argv[2:])
    land = Land([float(x) for x in sys.argv[1].split(",")])
    rain, *start = (jnp.asarray(land.field(given[name])) for name in ("R", "v", "w"))
    knots = 12 * np.expm1(np.linspace(0, np.log1p(HORIZON / 12), KNOTS))
    scale = np.sqrt(np.exp(-RHO * knots) * np.gradient(knots))[:, None, None]
    rough, half, quarter = (value_of(land, rain, tuple(start), knots, FIRST_STEP / n) for n in (1, 2, 4))
    gradient = jax.jit(jax.value_and_grad(lambda z: -rough((z / scale) ** 2)))
    first = np.sqrt(np.interp(land.spots(float(given["apart"])), [1.5, 2.5], [0.002, 0.22])) * scale

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        loss, slopes = gradient(jnp.asarray(z.reshape(first.shape), jnp.float32))
        return float(loss), np.asarray(slopes, float).ravel()

    def watch(intermediate_result: Any) -> None:
        if time.perf_counter() - BEGAN >= float(given["seconds"]):
            raise StopIteration

    options = {"ftol": 0, "gtol": 0, "maxcor": 8}
    end = optimize.minimize(objective, first.ravel(), jac=True, method="L-BFGS-B", callback=watch, options=options)
    seconds, rates = time.perf_counter() - BEGAN, jnp.asarray((end.x.reshape(first.shape) / scale) ** 2)
    print(json.dumps({"seconds": seconds, "value": float(2 * jax.jit(quarter)(rates) - jax.jit(half)(rates))}))


if __name__ == "__main__":
    main()
