"""The EM estimators, as a user asks for them."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from paris_jax._estimators.estimator import Estimator
from paris_jax._estimators.gradient_em import GradientStep, check_has_gradient
from paris_jax._estimators.m_step import MStep, OwnMStep, check_m_step, has_m_step
from paris_jax._estimators.online_em import BlockEM, OnlineEM
from paris_jax._estimators.plan import EstimationPlan
from paris_jax._estimators.renewable.plan import RenewablePlan, check_on_change
from paris_jax._estimators.result import Result
from paris_jax._estimators.schedules import Schedule, as_data, check_schedule, evaluate, power_decay
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.frozen import Frozen, check_frozen, with_structural_zeros
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.probe import needs_no_inputs, prepare_model
from paris_jax._numerics import trees
from paris_jax._numerics.accumulators import MAX_COUNT
from paris_jax._numerics.arguments import check_count
from paris_jax._numerics.debugging import with_usual_settings
from paris_jax._numerics.meshes import eagerly
from paris_jax._smoothing.smoother import Smoother
from paris_jax._structured.default import BestParticles


def _growing_blocks(block: Int[Array, ""]) -> Float[Array, ""]:
    return 20 + block**1.1


def _prepare(model: Any, frozen: Iterable[str]) -> tuple[StateSpaceModel, MStep, Frozen]:
    held = check_frozen(model := prepare_model(model), frozen)
    if has_m_step(model):
        return model, OwnMStep(held := check_m_step(model, held)), held
    coordinates = Coordinates(held := with_structural_zeros(held, model))
    coordinates.check_interior(model)
    if needs_no_inputs(model):  # here the parameters' values can still be seen
        check_has_gradient(model, coordinates, None)
    return model, GradientStep(coordinates), held


@with_usual_settings
def online_em(
    model: StateSpaceModel,
    smoother: Smoother | None = None,
    *,
    step_size: Schedule = power_decay(0.6),
    burn_in: int = 60,
    frozen: Iterable[str] = (),
    record_every: int = 1,
    accelerate: bool = False,
    on_change: str = "report",
    predictions: bool = False,
) -> Estimator[Result]:
    """Online EM (Olsson and Westerborn 2015): an M-step after every observation.

    The smoother keeps a fading average of the statistics s, and the M-step Λ maps it to a model::

        S = E[(1 - γ) S + γ s(x, x', y) | the observations so far]    estimate = Λ(S)

    Args:
        model: The starting point. Its `statistics` and M-step are used if it has them. Otherwise s
            is the gradient of its log densities, and Λ is a Newton step.
        smoother: `PaRIS`, `Exact` or any other. None is `PaRIS` with the particles that `filter`
            would choose, which have less bias than those of `PaRIS()`.
        step_size: γ, in (0, 1]: a number, or a function of the step count 1, 2, ..., such as
            `power_decay` returns, or an optax schedule.
        burn_in: Observed steps before the first M-step.
        frozen: What to hold at its start: fields, nested fields or entries, such as "A[1, 0]".
        record_every: The number of observations between two entries of the history.
        accelerate: Go to EM's fixed point as `recursive_ml` does, with standard errors and a test
            of change. It raises if the M-step does not maximise the likelihood.
        on_change: With "report", it goes on toward the maximum of the whole stream when that
            changes. With "restart", the estimate is that of the data since the change.
        predictions: Keep each observation's prediction and the filtered state, as they were at the
            time, in the result's `.predictions` and `.filtered`.

    Example:
        >>> result = jax.jit(pj.online_em(model, frozen="obs_var").run)(key, ys)
        >>> result.history.a.shape
        (200,)
    """
    model, m_step, held = _prepare(model, frozen)
    smoother = BestParticles() if smoother is None else smoother
    check_schedule("step_size", step_size, 1, 0, 1)
    burn_in = check_count("burn_in", burn_in, minimum=0)
    restarts = check_on_change(on_change, accelerate, "accelerate=True")
    if not accelerate:
        plain = OnlineEM(m_step, held, step_size := as_data(step_size), burn_in)
        plan = EstimationPlan.build(model, smoother, plain, held, record_every)
        return Estimator(
            replace(plan, wait=(burn_in + 1, "burn_in"), step_size=step_size), predictions
        )
    if not callable(step_size) or step_size != power_decay(0.6):
        raise ValueError("`accelerate` chooses its own steps. Leave `step_size` out.")
    coordinates = Coordinates(with_structural_zeros(held, model))
    coordinates.check_interior(model)
    plan = RenewablePlan.of(model, smoother, coordinates, record_every, burn_in, restarts, None)
    return Estimator(replace(plan, m_step=held if has_m_step(model) else None), predictions)


@with_usual_settings
def block_online_em(
    model: StateSpaceModel,
    smoother: Smoother | None = None,
    *,
    block_size: Schedule = _growing_blocks,
    frozen: Iterable[str] = (),
    record_every: int = 1,
    predictions: bool = False,
) -> Estimator[Result]:
    """Block online EM (Le Corff and Fort 2013): an M-step after each block of observations::

        estimate = Λ(E[mean over the block of s(x, x', y) | the observations so far])

    The other arguments are those of `online_em`.

    Args:
        block_size: The observed steps in a block: a number, or a function of the block's number
            k = 1, 2, ... The default is 20 + k ** 1.1.

    Example:
        >>> estimate = pj.block_online_em(model, block_size=50).run(key, ys).averaged
    """
    model, m_step, held = _prepare(model, frozen)
    smoother = BestParticles() if smoother is None else smoother
    check_schedule("block_size", block_size, 1, 0, MAX_COUNT)
    rule = BlockEM(m_step, held, power_decay(1), block_size=block_size)
    with eagerly():
        first = evaluate(block_size, jnp.int32(1))
    wait = (0 if trees.is_traced(first) else float(first)), "block_size"
    plan = EstimationPlan.build(model, smoother, rule, held, record_every)
    return Estimator(replace(plan, wait=wait), predictions)


@with_usual_settings
def batch_em(
    model: StateSpaceModel,
    smoother: Smoother | None = None,
    *,
    frozen: Iterable[str] = (),
    record_every: int = 1,
    predictions: bool = False,
) -> Estimator[Result]:
    """Ordinary EM (Dempster, Laird and Rubin 1977), with one iteration in each of the `passes`::

        estimate = Λ(E[mean of s(x, x', y) | all observations])

    The mean is over the steps after the first, so it misses the maximum by order 1 / T.
    On a short series, use `fit`.

    The arguments are those of `online_em`.

    Example:
        >>> estimate = pj.batch_em(model, pj.Exact()).run(key, ys, passes=20).model
    """
    model, m_step, held = _prepare(model, frozen)
    smoother = BestParticles() if smoother is None else smoother
    rule = BlockEM(m_step, held, power_decay(1))
    plan = EstimationPlan.build(model, smoother, rule, held, record_every)
    return Estimator(replace(plan, converges=True), predictions)
