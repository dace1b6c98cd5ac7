"""The hidden states given all observations, by a pass backward."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from paris_jax._analysis.derivatives import held_constant
from paris_jax._data.frames import Labelled, labelled, states_frame
from paris_jax._data.series import Series
from paris_jax._filtering.particle_filter import MAX_PARTICLES
from paris_jax._filtering.particles import Belief
from paris_jax._filtering.resampling import Resampling
from paris_jax._filtering.step import Step
from paris_jax._inference.settings import chosen_smoother, prepare_sweep
from paris_jax._inference.summaries import StateFunction, Summary
from paris_jax._lowering.device import compiled
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._numerics import trees
from paris_jax._numerics.arguments import check_count, check_storage
from paris_jax._numerics.debugging import with_usual_settings
from paris_jax._numerics.keys import seed_from
from paris_jax._numerics.padding import fine_length, first_rows
from paris_jax._smoothing.kernel import BackwardCounts, BackwardKernel
from paris_jax._smoothing.smoother import History, Smoother
from paris_jax._sweeping import driver
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.state import State
from paris_jax._sweeping.status import Status, record, report


class SmoothedStates(eqx.Module, Labelled):
    """What `smooth_states` returns: `mean`, `variance` and `quantiles` as in a `FilterResult`.

    Attributes:
        covariance: A matrix for each step, of the state's entries in the order of
            `jax.flatten_util.ravel_pytree`. It is None if there are over 256 of them.

    Example:
        >>> isinstance(pj.smooth_states(key, model, ys), pj.SmoothedStates)
        True
    """

    mean: PyTree
    variance: PyTree
    quantiles: PyTree
    status: Status
    covariance: Float[Array, "T d d"] | None

    def to_frame(self) -> Any:
        """A pandas DataFrame of the moments and quantiles, on the data's index if they had one."""
        return states_frame(self, self.quantiles)


@with_usual_settings
def smooth_states(
    key: PRNGKeyArray,
    model: StateSpaceModel,
    ys: Any,
    *,
    smoother: Smoother | None = None,
    num_particles: int | None = None,
    inputs: Any = None,
    function: StateFunction | None = None,
    quantiles: Sequence[float] = (),
    resampling: Resampling | None = None,
    ess_threshold: float | None = None,
    proposal: str | None = None,
) -> SmoothedStates:
    """What `filter` reports of each state, but given all of `ys`.

    With particles, it summarises as many paths of `sample_paths`. The arguments are those of
    `filter`.

    Example:
        >>> chance_above_one = pj.smooth_states(key, model, ys, function=lambda x: x > 1).mean
    """
    smoother = chosen_smoother(
        smoother, function, num_particles, resampling, ess_threshold, proposal
    )
    summary = Summary.build(function, quantiles)
    *sweep, series, labels = prepare_sweep(smoother, key, model, ys, inputs)
    moments, status = _summarize(summary, *sweep, series.padded_to(fine_length(series.length)))
    report(status)
    (mean, variance, levels), covariance = first_rows(moments, series.length)
    result = SmoothedStates(mean, variance, levels, status, covariance)
    return labelled(result, labels._replace(levels=summary.levels))


@with_usual_settings
def sample_paths(
    key: PRNGKeyArray,
    model: StateSpaceModel,
    ys: Any,
    num_paths: int,
    *,
    smoother: Smoother | None = None,
    num_particles: int | None = None,
    inputs: Any = None,
    backward: BackwardKernel | None = None,
    resampling: Resampling | None = None,
    ess_threshold: float | None = None,
    proposal: str | None = None,
) -> PyTree:
    """Draw state trajectories given all of `ys`, backward in time (Godsill, Doucet and West 2004)::

        P(x[t] is particle j | x[t + 1]) ∝ w[j] q(particle j, x[t + 1])

    All T sets of particles are kept in memory. There is no status to read inside `jit`, where
    `filter` gives one. The other arguments are those of `filter`.

    Args:
        num_paths: How many to draw.

    Returns:
        The paths, shaped `(num_paths, T, ...)`.

    Example:
        >>> pj.sample_paths(key, model, ys, num_paths=10).shape
        (10, 200)
    """
    num_paths = check_count("num_paths", num_paths, 1, MAX_PARTICLES)
    options = num_particles, resampling, ess_threshold, proposal, backward
    smoother = chosen_smoother(smoother, None, *options)
    *sweep, series, _ = prepare_sweep(smoother, key, model, ys, inputs)
    paths, status = _draw(num_paths, *sweep, series.padded_to(fine_length(series.length)))
    report(status)
    return first_rows(paths, series.length, axis=1)


@compiled
def _summarize(summary: Summary, *sweep: Any) -> tuple[tuple, Status]:
    smoother, history, status = go_forward(*sweep)
    beliefs, counts = smoother.marginals(history)
    moments = jax.vmap(lambda belief: (summary.of(belief), summary.covariance_of(belief)))(beliefs)
    return moments, _with_counts(status, counts)


@compiled
def _draw(num_paths: int, *sweep: Any) -> tuple[PyTree, Status]:
    smoother, history, status = go_forward(*sweep)
    x = trees.take(history.beliefs, jnp.int32(0)).example()
    size = len(history.seeds) * trees.num_elements(x)
    check_storage("The paths", num_paths * size, "Lower `num_paths`.")
    paths, counts = smoother.paths(history, num_paths)
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), paths), _with_counts(status, counts)


def go_forward(
    engine: Engine, key: PRNGKeyArray, model: StateSpaceModel, series: Series
) -> tuple[Smoother, History, Status]:
    recorder = driver.Recorder(_belief_and_link, cure="Lower `num_particles`, or split the series.")
    state, (beliefs, links) = driver.sweep(engine, key, model, series, recorder)
    seeds = jax.vmap(seed_from)(jax.random.split(jax.random.fold_in(key, 1), series.length))
    model, us = held_constant((model, series.us))
    smoother = engine.prepared(model, trees.take(us, jnp.int32(0))).smoother
    return smoother, History(model, us, beliefs, links, seeds, series.num_valid), state.status


def _belief_and_link(state: State, step: Step) -> tuple[Belief, PyTree]:
    return state.particles, step.filtered.link


def _with_counts(status: Status, counts: BackwardCounts) -> Status:
    """`counts` are those of the steps from the second on."""
    events = {
        "bound_violations": counts.bound_violated,
        "no_density": counts.no_density,
        "bad_indices": counts.bad_indices,
    }
    troubled = jnp.append(False, sum(map(jnp.atleast_1d, events.values())) > 0)
    totals = {name: jnp.sum(steps) for name, steps in events.items()}
    return record(status, jnp.argmax(troubled).astype(jnp.int32), **totals)
