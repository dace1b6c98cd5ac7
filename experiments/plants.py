"""Three measured plants from nonlinearbenchmark.org, fitted with the defaults from rough starts.

Download the files, and name those that you have. A file may be MATLAB's or a CSV table, with the
site's names for its columns, or with u and y (for the tanks: u_train, y_train, u_test, y_test).
"""

import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import Experiment, panels, show
from scipy import io, signal

import paris_jax as pj
from paris_jax.distributions import Normal

OUR_NAMES = {"V1": "u", "V2": "y", "vir": "u", "qm": "y"}
OUR_NAMES |= {"uEst": "u_train", "yEst": "y_train", "uVal": "u_test", "yVal": "y_test"}


class Benchmark(NamedTuple):
    start: pj.StateSpaceModel
    ys: np.ndarray
    inputs: np.ndarray
    scores: Callable[[Any], dict[str, Any]]


def columns(path: str, *wanted: str) -> list[np.ndarray]:
    table = io.loadmat(path) if path.endswith(".mat") else dict(pd.read_csv(path))
    table = {OUR_NAMES.get(name, name): column for name, column in table.items()}
    if absent := [name for name in wanted if name not in table]:
        sys.exit(f"{path} has no column {absent[0]}. Name its columns {', '.join(wanted)}.")
    return [np.ravel(table[name]).astype(float) for name in wanted]


def simulation_error(model: Any, first: Any, inputs: np.ndarray, ys: np.ndarray) -> np.ndarray:
    """At each step of a run without noise, and without a look at the readings."""

    def move(x: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = model.transition(x, u).loc
        return x, model.emission(x, u).loc

    return np.asarray(jax.lax.scan(move, jnp.asarray(first), inputs)[1]) - ys


def root_mean_square(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


class Oscillator(pj.StateSpaceModel):
    """y'' = force + gain u - damping y' - linear y - cubic y³, with time in samples."""

    force: float
    gain: float
    cubic: float
    reading_bias: float
    damping: float = pj.positive()
    linear: float = pj.positive()
    disturbance: float = pj.positive()
    noise: float = pj.positive()

    def initial(self, u):
        return Normal(jnp.zeros(2), 0.1)

    def transition(self, x, u):
        """`u` is the input at even times in the step. Two gaps make one Runge-Kutta step."""

        def slope(x, u):
            restoring = self.linear * x[0] + self.cubic * x[0] ** 3 + self.damping * x[1]
            return jnp.array([x[1], self.force + self.gain * u - restoring])

        width = 2 / (len(u) - 1)
        for k in range(0, len(u) - 1, 2):
            stages = [slope(x, u[k])]
            for share, at in ((0.5, k + 1), (0.5, k + 1), (1, k + 2)):
                stages.append(slope(x + share * width * stages[-1], u[at]))
            x += width * (stages[0] + 2 * (stages[1] + stages[2]) + stages[3]) / 6
        return Normal(x, self.disturbance)

    def emission(self, x, u):
        return Normal(x[0] + self.reading_bias, self.noise)


def silverbox(path: str) -> Benchmark:
    """Wigren and Schoukens (2013). The input is smooth between samples, so it is interpolated."""
    u, y = columns(path, "u", "y")
    between = np.pad(signal.resample(u, 4 * len(u)), (4, 0))
    inputs = np.lib.stride_tricks.sliding_window_view(between, 5)[::4]
    tests = {"multisine": (105_712, 127_400), "arrow": (100, 40_575), "its start": (100, 32_100)}

    def scores(model: Oscillator) -> dict[str, float]:
        errors = 1000 * simulation_error(model, np.zeros(2), inputs, y)
        return {
            f"{name}, mV": root_mean_square(errors[a + 50 : b]) for name, (a, b) in tests.items()
        }

    start = Oscillator(0.0, 0.5, 0.0, 0.0, damping=0.1, linear=0.5, disturbance=0.01, noise=0.01)
    return Benchmark(start, y[40_650:105_712], inputs[40_650:105_712], scores)


class Tanks(pj.StateSpaceModel):
    """Torricelli's law for two tanks. The upper spills partly into the lower when it is full."""

    first: jax.Array
    reading_bias: float
    pump: float = pj.positive()
    drains: jax.Array = pj.positive()
    transfer: float = pj.positive()
    spill: float = pj.positive()
    disturbance: float = pj.positive()
    noise: float = pj.positive()

    def initial(self, u):
        return Normal(self.first, 0.1)

    def transition(self, x, u):
        brims = jnp.array([10, 10 - self.reading_bias])
        for _ in range(4):
            outflows = self.drains * jnp.sqrt(jnp.maximum(x, 1e-6))
            x += jnp.array([self.pump * u, self.transfer * outflows[0]]) - outflows
            x = jnp.minimum(x.at[1].add(self.spill * jnp.maximum(x[0] - brims[0], 0)), brims)
        return Normal(x, self.disturbance)

    def emission(self, x, u):
        return Normal(x[1] + self.reading_bias, self.noise)


def tanks(path: str) -> Benchmark:
    """Schoukens and Noël (2017). Both records start from the same unknown levels."""
    u, y, test_u, test_y = columns(path, "u_train", "y_train", "u_test", "y_test")

    def scores(model: Tanks) -> dict[str, float]:
        errors = simulation_error(model, model.first, test_u[:-1], test_y[1:])
        return {"V": root_mean_square(errors[49:])}

    start = Tanks(np.full(2, y[0]), 0.0, 0.04, np.full(2, 0.04), 1.0, 0.5, 0.1, 0.1)
    return Benchmark(start, y, np.insert(u[:-1], 0, u[0]), scores)


class Carriage(pj.StateSpaceModel):
    """A mass with viscous and dry friction. The state is in metres and in metres a second."""

    offset: float
    mass: float = pj.positive()
    viscous: float = pj.positive()
    dry: float = pj.positive()
    disturbance: float = pj.positive()
    noise: float = pj.positive()

    def initial(self, u):
        return Normal(jnp.zeros(2), jnp.array([1e-4, 1e-2]))

    def transition(self, x, force):
        dt, creep = 0.001, 0.001  # dry friction changes its sign over this speed
        friction = self.viscous * x[1] + self.dry * jnp.tanh(x[1] / creep) + self.offset
        speed = x[1] + dt * (force - friction) / self.mass
        mean = jnp.array([x[0] + dt * (x[1] + speed) / 2, speed])
        return Normal(mean, jnp.array([0, self.disturbance]))

    def emission(self, x, force):
        return Normal(x[0], self.noise)


def emps(path: str) -> Benchmark:
    """Janot, Gautier and Brunot (2019), whose estimates and newtons for each volt these are."""
    volts, metres = columns(path, "u", "y")
    published = {"mass": 95.11, "viscous": 203.5, "dry": 20.39, "offset": -3.165}

    def scores(model: Carriage) -> dict[str, float]:
        return {f"{a} over theirs": getattr(model, a) / value for a, value in published.items()}

    start = Carriage(0.0, mass=30, viscous=100, dry=5, disturbance=1e-3, noise=1e-5)
    return Benchmark(start, metres[1:], 35.15065 * volts[:-1], scores)


def main() -> None:
    plants = {plant.__name__: plant for plant in (silverbox, tanks, emps)}
    experiment = Experiment("plants", __doc__, **dict.fromkeys(plants, "the path of its file"))
    paths = {name: path for name in plants if (path := getattr(experiment.arguments, name))}
    if not paths:
        sys.exit("Name at least one file, as in --tanks dataBenchmark.csv.")
    jax.config.update("jax_enable_x64", True)  # float32 cannot resolve the carriage's encoder
    key, numbers = jax.random.key(0), {}
    figure, axes = panels(len(paths), 1, width=8, height=2.5)
    for ax, (name, path) in zip(np.ravel(axes), paths.items(), strict=True):
        start, ys, inputs, scores = plants[name](path)
        ys, inputs = (rows[: experiment.size(None, 300)] for rows in (ys, inputs))
        began = time.process_time()
        fit = pj.fit(key, start, ys, inputs=inputs)
        seconds = time.process_time() - began
        online = pj.recursive_ml(start, pj.ExtendedKalman()).run(key, ys, inputs=inputs)
        best, reached = (
            pj.predict(key, model, ys, inputs=inputs, smoother=pj.ExtendedKalman())
            for model in (fit.model, online.averaged)
        )
        gap = np.sum(best.log_density - reached.log_density)
        numbers[name] = {
            "fit": scores(fit.model) | {"converged": fit.converged, "seconds of CPU": seconds},
            "one pass": scores(online.averaged) | {"settled": online.settled, "nats below": gap},
        }
        show({name: numbers[name]})
        pj.plot.residuals(best, ax=ax, kind="correlation").set(title=name)
    experiment.save(numbers, figure)


if __name__ == "__main__":
    main()
