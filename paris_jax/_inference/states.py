"""The hidden states given all observations, by backward simulation."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from paris_jax._core import trees
from paris_jax._core.arguments import check_count, check_storage
from paris_jax._core.keys import Seed, check_key, seed_from
from paris_jax._filtering.particle_filter import MAX_PARTICLES
from paris_jax._filtering.particles import Particles
from paris_jax._filtering.resampling import Resampling, draw_by_weight
from paris_jax._inference.summaries import StateFunction, Summary
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import working_dtype
from paris_jax._modelling.probe import prepare_model
from paris_jax._smoothing.backward_law import BackwardLaw
from paris_jax._smoothing.kernel import BackwardKernel, check_kernel, draw_backward
from paris_jax._smoothing.particle_smoothers import PathSpace, choose_kernel
from paris_jax._sweeping import driver
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.reading import read_series
from paris_jax._sweeping.rule import FilterOnly
from paris_jax._sweeping.series import Series
from paris_jax._sweeping.state import State, StepInfo
from paris_jax._sweeping.status import Status, record, report


class SmoothedStates(eqx.Module):
    """Moments of each state given all observations, as in the result of `filter`."""

    mean: PyTree
    variance: PyTree
    quantiles: PyTree
    status: Status


def smooth_states(
    key: PRNGKeyArray,
    model: StateSpaceModel,
    ys: Any,
    *,
    num_particles: int = 500,
    inputs: Any = None,
    function: StateFunction | None = None,
    quantiles: Sequence[float] = (),
    resampling: Resampling = "systematic",
    ess_threshold: float = 1.0,
    proposal: str = "bootstrap",
) -> SmoothedStates:
    """What `filter` reports of each state, but given all of `ys`.

    It summarises `num_particles` paths of `sample_paths`.
    """
    settings = PathSpace(
        num_particles, resampling=resampling, ess_threshold=ess_threshold, proposal=proposal
    )
    summary = Summary.build(function, quantiles)
    paths, status = _simulate_backward(
        *_prepare(settings, key, model, ys, inputs), None, num_particles
    )
    report(status)
    even = jnp.full(num_particles, -math.log(num_particles), working_dtype(prepare_model(model)))
    mean, variance, found = _summarize(summary, paths, even)
    return SmoothedStates(mean, variance, found, status)


@eqx.filter_jit
def _summarize(summary: Summary, paths: PyTree, log_weights: Array) -> tuple:
    return jax.vmap(lambda values: summary.of(Particles(values, log_weights)), in_axes=1)(paths)


def sample_paths(
    key: PRNGKeyArray,
    model: StateSpaceModel,
    ys: Any,
    num_paths: int,
    *,
    num_particles: int = 500,
    inputs: Any = None,
    backward: BackwardKernel | None = None,
    resampling: Resampling = "systematic",
    ess_threshold: float = 1.0,
    proposal: str = "bootstrap",
) -> PyTree:
    """Draw state trajectories given all of `ys`, shaped `(num_paths, T, ...)`.

    All T sets of particles are kept in memory. The last four arguments are those of `PaRIS`.
    There is no status to read inside `jit`, where `filter` gives one.
    """
    check_kernel(backward)
    num_paths = check_count("num_paths", num_paths, 1, MAX_PARTICLES)
    settings = PathSpace(
        num_particles, resampling=resampling, ess_threshold=ess_threshold, proposal=proposal
    )
    paths, status = _simulate_backward(
        *_prepare(settings, key, model, ys, inputs), backward, num_paths
    )
    report(status)
    return paths


def _prepare(
    settings: PathSpace, key: PRNGKeyArray, model: Any, ys: Any, inputs: Any
) -> tuple[Engine, PRNGKeyArray, StateSpaceModel, Series]:
    check_key(key)
    model = prepare_model(model)
    return Engine.build(model, settings, FilterOnly()), key, model, read_series(model, ys, inputs)


def _genealogy(state: State, info: StepInfo) -> tuple[Particles, Int[Array, " N"]]:
    return state.particles, info.ancestors


@eqx.filter_jit
def _simulate_backward(
    engine: Engine,
    key: PRNGKeyArray,
    model: StateSpaceModel,
    series: Series,
    backward: BackwardKernel | None,
    num_paths: int,
) -> tuple[PyTree, Status]:
    recorder = driver.Recorder(_genealogy, cure="Lower `num_particles`, or split the series.")
    state, (clouds, ancestors) = driver.sweep(engine, key, model, series, recorder)
    size = trees.num_elements(clouds.values) // len(state.particles.log_weights)
    check_storage("The paths", num_paths * size, "Lower `num_paths`.")
    seeds = jax.vmap(seed_from)(jax.random.split(jax.random.fold_in(key, 1), series.length))

    def step_back(carry: tuple[Array, Status], step: tuple[Array, Seed]) -> tuple[tuple, PyTree]:
        (chosen, status), (t, seed) = carry, step
        previous, current = (trees.take(clouds, time) for time in (t - 1, t))
        xs, parents = trees.take((current.values, ancestors[t]), chosen)
        law = BackwardLaw(model, series.at(t)[1], previous, xs, parents)
        draws, counts = draw_backward(choose_kernel(backward, law), seed, law, 1)
        status = record(
            status,
            t,
            bound_violations=counts.bound_violated,
            no_density=counts.no_density,
            bad_indices=counts.bad_indices,
        )
        return (draws[0], status), xs

    last = draw_by_weight(seeds[0], state.particles.weights, num_paths)
    steps = jnp.arange(1, series.length, dtype=jnp.int32), seeds[1:]
    (first, status), later = jax.lax.scan(step_back, (last, state.status), steps, reverse=True)
    paths = jax.tree.map(
        lambda cloud, rest: jnp.concatenate([cloud[:1, first], rest]).swapaxes(0, 1),
        clouds.values,
        later,
    )
    return paths, status
