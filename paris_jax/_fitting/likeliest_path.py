"""The path of states with the highest joint density.

On listed states it is Viterbi's (1967). On particles, the same recursion finds the highest of
several modes (Godsill, Doucet and West 2001), from which Newton's method goes on.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from paris_jax._data.reading import Data, Reader
from paris_jax._data.series import Series
from paris_jax._exact.exact import Exact, why_not_exact
from paris_jax._exact.kalman import why_not_all
from paris_jax._filtering.particles import Particles
from paris_jax._filtering.proposals import why_not_automatic
from paris_jax._filtering.reweighting import reweight
from paris_jax._filtering.step import Filtered, Step
from paris_jax._fitting.likelihoods import kalman_laplace, laplace
from paris_jax._fitting.likelihoods.joint_density import JointDensity, constant_path, terms_of
from paris_jax._fitting.precision import precisely
from paris_jax._fitting.problem import FitProblem, Unsuitable
from paris_jax._fitting.progress import Progress
from paris_jax._inference.states import go_forward, smooth_states
from paris_jax._lowering.device import compiled
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.densities import lacks_density
from paris_jax._modelling.frozen import Frozen
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.linearity import why_not_gaussian
from paris_jax._modelling.probe import prepare_model, state_like
from paris_jax._numerics import trees
from paris_jax._numerics.debugging import with_usual_settings
from paris_jax._numerics.keys import fast_key
from paris_jax._numerics.padding import fine_length, first_rows
from paris_jax._numerics.progress import progress_bar
from paris_jax._smoothing.backward_law import BackwardLaw, log_pairs
from paris_jax._smoothing.paris import PaRIS
from paris_jax._structured.nonlinear_kalman import ExtendedKalman
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.status import Status, report
from paris_jax.distributions._any_law import masked_log_prob, state_log_prob

# In more dimensions, particles lie too far apart to show the highest mode.
_MOST_SEARCHED = 3
# Half of the scattered states move up to so many times as far as the model would take them.
_MOST_SCATTER = 300.0


@with_usual_settings
def most_likely_path(model: StateSpaceModel, ys: Any, *, inputs: Any = None) -> PyTree:
    """Viterbi's path (1967) of a finite state, or the joint mode of a continuous one::

        argmax over xs of log p(xs, ys)

    For a finite or a linear Gaussian model it is exact, and works inside `jit`. For any other it is
    a mode that Newton's method reaches on the host, from the best paths through two sets of
    particles, or from the extended Kalman smoother's. Inside `jit` nothing warns.
    The arguments are those of `filter`.

    Returns:
        The states, with time on the first axis.

    Example:
        >>> pj.most_likely_path(model, ys).shape
        (200,)
    """
    reader, key = Reader(model := prepare_model(model)), jax.random.key(0)
    series, engine = reader.one(ys, inputs), Engine.build(model, Exact(), None)
    x = state_like(model, u := series.at(0)[1])
    is_continuous, reason = all(map(trees.is_float, jax.tree.leaves(x))), why_not_exact(model, u)
    if is_continuous and not reason:
        return smooth_states(key, model, ys, smoother=Exact(), inputs=inputs).mean
    if not reason:
        path, status = _viterbi(engine, key, model, series.padded_to(fine_length(series.length)))
        report(status)
        return first_rows(path, series.length)
    if is_continuous and trees.is_traced((key, model, series)):
        raise TypeError(
            f"pj.most_likely_path cannot be traced here, as {reason}. Call it outside jit."
        )
    try:
        if not is_continuous:
            raise Unsuitable(reason)
        return _mode(key, model, Data([reader.last_given], series.columns), series)
    except Unsuitable as error:
        raise ValueError(
            f"`model` has no most likely path that can be found, as {error}. Use "
            "pj.smooth_states or pj.sample_paths."
        ) from None


@compiled
def _viterbi(
    engine: Engine, key: Array, model: StateSpaceModel, series: Series
) -> tuple[PyTree, Status]:
    """Through the states that the engine's filter holds at each step."""
    _, history, status = go_forward(engine, key, model, series)
    clouds, everyone = history.beliefs, jnp.arange(history.beliefs.log_weights.shape[1])

    def with_fits(logs: Array, t: Array) -> Array:
        (y, u), xs = series.at(t), trees.take(clouds.values, t)
        both = logs + jax.vmap(lambda x: masked_log_prob(model.emission(x, u), y))(xs)
        both = jnp.where(both < jnp.inf, both, -jnp.inf).astype(logs.dtype)
        logs = jnp.where(
            jnp.max(both) > -jnp.inf, both, logs
        )  # as the filter treats an impossible y
        return logs - jnp.max(logs)

    def forward(logs: Array, t: Array) -> tuple[Array, tuple[Array, Array]]:
        previous, xs = trees.take(clouds, t - 1), trees.take(clouds.values, t)
        law = BackwardLaw(model, series.at(t)[1], previous, xs, everyone)
        pairs = log_pairs(logs, law.log_densities(everyone[:, None]))
        logs = with_fits(jnp.max(pairs, 0), t)
        return logs, (jnp.argmax(logs), jnp.argmax(pairs, 0))

    zero, first_law = jnp.int32(0), model.initial(series.at(0)[1])
    logs = jax.vmap(lambda x: state_log_prob(first_law, x))(trees.take(clouds.values, zero))
    # A first state without a density is the same in every particle.
    logs = with_fits(jnp.where(jnp.isnan(logs), 0, logs).astype(clouds.log_weights.dtype), zero)
    ends, parents = jax.lax.scan(forward, logs, jnp.arange(1, series.length, dtype=jnp.int32))[1]
    last = history.last(jnp.append(jnp.argmax(logs), ends))
    parents = jnp.vstack([everyone, parents])
    chosen = history.backward(lambda k, t: (parents[t, k], k), last, 0)[1]
    return jax.vmap(trees.take)(clouds.values, chosen), status


def _mode(key: Array, model: StateSpaceModel, given: Data, series: Series) -> PyTree:
    x = state_like(model, u := series.at(0)[1])
    is_singular, (vector, unravel) = lacks_density(model, u, scored=False), ravel_pytree(x)
    if is_singular and (reason := kalman_laplace.why_moves_are_not_linear(model, u)):
        raise Unsuitable(f"the transition has no density, and {reason}")
    starts = _starts(key, model, series, is_singular)
    with progress_bar(False) as bar:
        own = FitProblem(
            key, model, Coordinates(Frozen(), unconstrained=False), given, Progress(bar)
        )
    with precisely(own) as problem:
        if reason := laplace.why_no_mode(problem):
            raise Unsuitable(reason)
        joint, point = JointDensity.of(problem), problem.start
        paths = [np.pad(a, [(0, joint.num_steps - len(a)), (0, 0)]).ravel() for a in starts]
        find = (kalman_laplace if is_singular else laplace).find_mode
        modes = [find(joint, point, a) for a in paths or [np.asarray(constant_path(joint, point))]]
        found = np.array([mode.path for mode in modes if mode is not None])
        if not len(found):
            raise Unsuitable("Newton's method does not settle: the density may have no maximum")
        best = found[np.argmax(np.sum(terms_of(joint, point, found), 1)) if len(found) > 1 else 0]
    return jax.vmap(unravel)(best.reshape(-1, len(vector))[: series.length].astype(vector.dtype))


def _starts(
    key: Array, model: StateSpaceModel, series: Series, is_singular: bool
) -> list[np.ndarray]:
    """Tables with a row for each step; or none, if the mean of the first state will do."""
    x, paths = state_like(model, u := series.at(0)[1]), []
    is_small = trees.num_elements(x) <= _MOST_SEARCHED
    if not why_not_all(why_not_gaussian, model, u) and (is_singular or not is_small):
        paths = [_smoothed_means(Engine(ExtendedKalman()), key, model, series)]
    elif not is_singular:
        near = PaRIS(
            proposal="automatic" if is_small and not why_not_automatic(model, u) else "bootstrap"
        )
        paths = [_viterbi(Engine(a), key, model, series)[0] for a in (near, _Scattered())]
    return [np.asarray(jax.vmap(lambda x: ravel_pytree(x)[0])(path), float) for path in paths]


class _Scattered(PaRIS):
    """No filter, but states that follow the data even where the model's moves seldom would."""

    def filter(self, step: Step) -> Filtered:
        seeds = step.seeds._replace(move=step.seeds.backward)
        one, other = (PaRIS.filter(self, a).predicted for a in (step, step._replace(seeds=seeds)))
        reach = jax.random.uniform(fast_key(step.seeds.rule), (self.num_particles,), minval=-1)
        factors = jnp.where(reach < 0, 0, _MOST_SCATTER**reach).astype(one.log_weights.dtype)
        values = jax.vmap(lambda k, *pair: jax.tree.map(lambda a, b: a + k * (a - b), *pair))
        return reweight(Particles(values(factors, one.values, other.values), one.log_weights), step)


@compiled
def _smoothed_means(*sweep: Any) -> PyTree:
    smoother, history, _ = go_forward(*sweep)
    return smoother.marginals(history)[0].mean()
