"""The runs whose checkpoints every release must open, and the script that saves them.

With a release installed, `python tests/running/released_runs.py tests/fixtures/<its commit>` writes
a checkpoint of each run, and `expected.json`: what that release read from it and got on resuming.
"""

import functools
import json
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import paris_jax as pj
from paris_jax.distributions import Joint, Normal

NUM_SAVED, NUM_RESUMED, NUM_SEEDS = 150, 30, 40
PAST_THE_WARM_UP = 2300
COUNTS = ("steps", "missing", "repeats", "fallbacks", "impossible", "collapsed", "first_problem")


def noise(*shape, num_saved=NUM_SAVED):
    # NumPy keeps the stream of RandomState the same for ever.
    ys = np.random.RandomState(0).normal(size=(num_saved + NUM_RESUMED, *shape))
    ys[[3, 90]] = np.nan
    return ys


class Run(NamedTuple):
    build: Callable
    ys: object = noise()
    inputs: object = None
    double: bool = False

    def part(self, steps):
        return jax.tree.map(lambda leaf: leaf[steps], (self.ys, self.inputs))

    def resume(self, estimator, state):
        ys, inputs = self.part(slice(-NUM_RESUMED, None))
        result = estimator.resume(state, ys, inputs=inputs)
        if not isinstance(result, pj.Result):
            return numbers((getattr(result, "value", None), result.log_likelihood))
        return numbers((result.model, result.averaged, result.log_likelihood))


class Learned(pj.StateSpaceModel):
    """A network among the fields, and pytrees for the state, the observation and the input."""

    network: eqx.nn.MLP
    variance: float = pj.positive()

    def initial(self, u):
        return Joint({"level": Normal(0, 1)})

    def transition(self, x, u):
        return Joint({"level": Normal(self.network(x["level"]), jnp.sqrt(self.variance))})

    def emission(self, x, u):
        return Joint((Normal(x["level"], 1), Normal(x["level"] * u["gain"], 1)))


class TwoLags(pj.StateSpaceModel):
    """It has no transition density."""

    a: float
    scale: float = pj.positive()

    def initial(self, u):
        return Normal(jnp.zeros(2), 1)

    def transition(self, x, u):
        return Normal(jnp.stack([self.a * x[1], x[0]]), jnp.stack([self.scale, 0]))

    def emission(self, x, u):
        return Normal(x[0], 1)


class Simulated(TwoLags):
    def transition(self, x, u):
        return pj.distributions.Simulator(super().transition(x, u).sample)


class Echo(pj.models.LinearGaussian, pj.FeedbackModel):
    reads_missing = True

    def presample(self):
        return jnp.zeros(1)

    def emission(self, x, u):
        return Normal(x + 0.5 * jnp.nan_to_num(u.past[0]), jnp.sqrt(self.obs_var))


def product(x_prev, x, y, u):
    return x_prev * x


def learned():
    network = eqx.nn.MLP("scalar", "scalar", 2, 1, jnp.tanh, key=jax.random.key(0))
    return Learned(network, 0.5)


def volatility():
    return pj.models.StochasticVolatility(0.8, 0.1, 1.0)


def linear():
    return pj.models.LinearGaussian(0.5, 0.4, 0.7)


def vector():
    return pj.models.VectorLinearGaussian(np.eye(2) / 2, np.eye(2), np.eye(2), np.eye(2))


def chain():
    return pj.models.FiniteChain([[0.9, 0.1], [0.3, 0.7]], [-0.5, 0.5], [1, 0.5])


# With the defaults, and without.
SMOOTHERS = {
    "paris": (pj.PaRIS(), pj.PaRIS(40, 3, backward=pj.AcceptReject(5), reuse_ancestor=False)),
    "metropolis": (
        pj.PaRIS(backward=pj.Metropolis()),
        pj.PaRIS(40, 4, backward=pj.Metropolis(), proposal="auxiliary", resampling="stratified"),
    ),
    "ffbsm": (pj.FFBSm(), pj.FFBSm(40, proposal="guided", resampling="residual")),
    "path_space": (pj.PathSpace(), pj.PathSpace(40, ess_threshold=0.5, resampling="multinomial")),
}
OPTIONS = {
    pj.online_em: {"step_size": pj.power_decay(0.8), "burn_in": 20, "frozen": "obs_var"},
    pj.block_online_em: {"block_size": 16, "frozen": "a"},
    pj.batch_em: {"frozen": ("a", "obs_var"), "record_every": 7},
    pj.recursive_ml: {"step_size": 0.01, "burn_in": 20, "frozen": "state_var"},
}
SMALL = pj.PaRIS(40, backward=pj.Metropolis())
RUNS = {
    "adam": Run(lambda: pj.recursive_ml(linear(), SMALL, optimizer=optax.adam(1e-2))),
    "double": Run(lambda: pj.recursive_ml(volatility(), SMALL), double=True),
    "during_burn_in": Run(lambda: pj.recursive_ml(linear(), SMALL, burn_in=NUM_SAVED + 5)),
    "vector_em": Run(lambda: pj.online_em(vector(), SMALL, frozen="C"), noise(2)),
    "vector_ml": Run(lambda: pj.recursive_ml(vector(), SMALL, frozen="C"), noise(2)),
    "chain_em": Run(lambda: pj.online_em(chain(), SMALL)),
    "chain_ml": Run(lambda: pj.recursive_ml(chain(), SMALL)),
    "network": Run(
        lambda: pj.recursive_ml(learned(), SMALL),
        tuple(noise(2).T),
        {"gain": np.arange(NUM_SAVED + NUM_RESUMED) % 2},
    ),
}
for method, options in OPTIONS.items():
    for name, (plain, unusual) in SMOOTHERS.items():
        RUNS[f"{method.__name__}_{name}_defaults"] = Run(
            lambda method=method, smoother=plain: method(volatility(), smoother)
        )
        RUNS[f"{method.__name__}_{name}_options"] = Run(
            lambda method=method, smoother=unusual, options=options: method(
                linear(), smoother, **options
            )
        )

# These are newer than the first release.
LONG = noise(num_saved=PAST_THE_WARM_UP)
ESTIMATORS = {method.__name__: method for method in OPTIONS}
ESTIMATORS["accelerated_em"] = functools.partial(pj.online_em, accelerate=True)
ESTIMATORS["online_smoother"] = lambda model, smoother: pj.online_smoother(model, product, smoother)
ESTIMATORS["online_filter"] = lambda model, smoother: pj.online_filter(model, smoother=smoother)
SETTINGS = {
    "paris": (linear, pj.PaRIS(40)),
    "ffbsm": (linear, pj.FFBSm(40)),
    "path_space": (linear, pj.PathSpace(40)),
    "forgetful": (linear, pj.Forgetful(40, memory=10)),
    "kalman": (linear, pj.Exact()),
    "finite": (chain, pj.Exact()),
}
for kind, method in ESTIMATORS.items():
    for name, (model, smoother) in SETTINGS.items():
        if f"{kind}_{name}_defaults" not in RUNS:
            RUNS[f"{kind}_{name}"] = Run(lambda f=method, m=model, s=smoother: f(m(), s))
RUNS |= {
    "no_density": Run(lambda: pj.recursive_ml(TwoLags(0.3, 0.5), SMALL)),
    "feedback": Run(lambda: pj.recursive_ml(Echo(0.5, 0.4, 0.7), SMALL)),
    "automatic": Run(lambda: pj.online_em(linear(), pj.PaRIS(40, proposal="automatic"))),
    "simulator": Run(lambda: pj.recursive_ml(Simulated(0.3, 0.5), SMALL)),
    "quasi_random": Run(lambda: pj.online_em(linear(), pj.PaRIS(40, quasi_random=True))),
    "grid": Run(lambda: pj.online_em(linear(), pj.Grid())),
    "extended": Run(lambda: pj.online_em(linear(), pj.ExtendedKalman())),
    "unscented": Run(lambda: pj.online_em(linear(), pj.UnscentedKalman())),
    "rao_blackwellised": Run(lambda: pj.online_em(linear(), pj.RaoBlackwellised(40))),
    "warmed_up_ml": Run(lambda: pj.recursive_ml(linear(), SMALL), LONG),
    "warmed_up_em": Run(lambda: pj.online_em(linear(), SMALL, accelerate=True), LONG),
}
# These name no smoother, and get another than they once did.
for model in (linear, chain, volatility, lambda: TwoLags(0.3, 0.5)):
    for method, *more in [(pj.recursive_ml,), (pj.online_smoother, product), (pj.online_filter,)]:
        RUNS[f"{method.__name__}_of_{type(model()).__name__}"] = Run(
            lambda f=method, m=model, more=more: f(m(), *more)
        )
RUNS["warmed_up_default"] = Run(lambda: pj.recursive_ml(linear()), LONG)
RUNS["grid_filter"] = Run(lambda: pj.online_filter(volatility(), smoother=pj.Grid()))
RUNS["extended_filter"] = Run(lambda: pj.online_filter(linear(), smoother=pj.ExtendedKalman()))


def numbers(tree):
    arrays = jax.tree.leaves(eqx.filter(tree, eqx.is_array))
    return np.concatenate([np.ravel(array) for array in arrays]).astype(float)


def readings(state):
    """What a user can read from a state."""
    counts = [getattr(state.status, name) for name in COUNTS]
    leaves = jax.tree.leaves_with_path(state.particles)
    first = [jnp.atleast_1d(leaf)[:3] for path, leaf in leaves if "stray" not in str(path)]
    return numbers((state.model, state.averaged, state.log_likelihood, counts, first))


def with_seed(path, number, like):
    with tempfile.TemporaryDirectory() as folder, np.load(path) as saved:
        np.savez(copy := Path(folder) / "copy.npz", **{**saved, "_seed": np.uint32([number, 1])})
        return pj.load(copy, like=like)


def save_all(folder):
    folder.mkdir(parents=True, exist_ok=True)
    expected = {}
    for name, run in RUNS.items():
        with jax.enable_x64(run.double):
            estimator, path = run.build(), folder / f"{name}.npz"
            ys, inputs = run.part(slice(-NUM_RESUMED))
            state = estimator.run(jax.random.key(0), ys, inputs=inputs).state
            pj.save(path, state)
            # Later releases may draw other numbers, so they are held to the Monte Carlo error.
            ends = [run.resume(estimator, with_seed(path, n, state)) for n in range(NUM_SEEDS)]
            expected[name] = {
                "readings": readings(state).tolist(),
                "resumed": np.mean(ends, axis=0).tolist(),
                "spread": np.std(ends, axis=0, ddof=1).tolist(),
            }
    state = pj.filter(jax.random.key(0), linear(), noise(), num_particles=40).state
    pj.save(folder / "filter.npz", state)
    expected["filter"] = {"readings": readings(state).tolist()}
    rows = ",\n".join(f"{json.dumps(name)}: {json.dumps(row)}" for name, row in expected.items())
    (folder / "expected.json").write_text(f"{{\n{rows}\n}}\n")


if __name__ == "__main__":
    save_all(Path(sys.argv[1]))
