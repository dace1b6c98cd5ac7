"""Recursive maximum likelihood: an optimiser's step after each observation."""

from collections.abc import Iterable
from dataclasses import replace

import optax

from paris_jax._core.arguments import check_count
from paris_jax._estimators.estimator import Estimator
from paris_jax._estimators.information_weighted import InformationWeighted
from paris_jax._estimators.newton import Newton
from paris_jax._estimators.optax_ascent import OptaxAscent, check_optimizer
from paris_jax._estimators.plan import EstimationPlan
from paris_jax._estimators.result import Result
from paris_jax._estimators.schedules import Schedule, check_schedule
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.frozen import check_frozen, with_structural_zeros
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.probe import prepare_model
from paris_jax._smoothing.paris import PaRIS
from paris_jax._smoothing.smoother import Smoother
from paris_jax._sweeping.rule import Rule
from paris_jax._sweeping.warm_up import WarmUp

# For `settled`. The maximum of the data so far is itself a random walk, so the limit is wide.
_DRIFT_OF_THE_MAXIMUM = 7.0


def recursive_ml(
    model: StateSpaceModel,
    smoother: Smoother = PaRIS(ess_threshold=0.5),
    *,
    optimizer: optax.GradientTransformation | optax.MultiSteps | None = None,
    step_size: Schedule | None = None,
    burn_in: int = 60,
    frozen: Iterable[str] = (),
    record_every: int = 1,
) -> Estimator[Result]:
    """Online maximum likelihood for any model (Olsson and Westerborn Alenlöv 2020).

    The smoother adds up the score from automatic differentiation, which gives the gradient of each
    step. By default that is divided by a running estimate I of the information::

        estimate += γ I⁻¹ ∇ log p(y | earlier ys)

    The other arguments are those of `online_em`.

    Args:
        model: The starting point. Declare its constrained fields, with `pj.positive()` and so on.
        smoother: `PaRIS`, `Exact` or any other. The default resamples only when it must, which
            cuts the bias and the noise of the score on persistent states.
        optimizer: An optax optimiser, or `optax.MultiSteps`; line searches and `optax.lookahead`
            cannot work. It minimises, on a tree shaped like the model, of unconstrained
            coordinates. It gets -log p(y | earlier ys) as `value`, which is noisy: give
            `reduce_on_plateau` a large `accumulation_size`. None takes guarded Newton steps.
        step_size: γ for those Newton steps, where 1 is a whole one: a number, or a function of the
            step count. With neither this nor `optimizer`, the estimator warms up by replaying its
            first 2,048 observations, and its result has standard errors.
        burn_in: Observed steps in which the optimiser sees gradients but the model stays.

    Example:
        >>> result = pj.recursive_ml(model).run(key, ys)
        >>> estimate, error = result.averaged.a, result.standard_errors.a
    """
    model = prepare_model(model)
    coordinates = Coordinates(with_structural_zeros(check_frozen(model, frozen), model))
    coordinates.check_interior(model)
    if optimizer is not None and step_size is not None:
        raise ValueError(
            "`step_size` belongs to the default optimiser. Give `optimizer` its own learning rate."
        )
    burn_in = check_count("burn_in", burn_in, minimum=0)
    if optimizer is not None:
        rule = OptaxAscent(coordinates, burn_in, check_optimizer(optimizer, coordinates.of(model)))
        plan = EstimationPlan.build(model, smoother, rule, coordinates.frozen, record_every)
        return Estimator(replace(plan, wait=(burn_in, "burn_in")))
    if step_size is not None:
        check_schedule("step_size", step_size, 1, 0, 1)
    newton = Newton(coordinates, burn_in, step_size)
    return Estimator(newton_plan(model, smoother, newton, newton, record_every))


def newton_plan(
    model: StateSpaceModel, smoother: Smoother, rule: Rule, newton: Newton, record_every: int
) -> EstimationPlan:
    """For a rule that takes the steps of `newton`: a warm-up, and an information-weighted average.

    With a `step_size` both rest, but stay in the state, so that a run can change its step sizes.
    """
    plan = EstimationPlan.build(model, smoother, rule, newton.coordinates.frozen, record_every)
    weighted, default = InformationWeighted(plan.engine.rule, newton), newton.step_size is None
    return replace(
        plan,
        engine=replace(plan.engine, rule=WarmUp(weighted, active=default)),
        wait=(newton.burn_in, "burn_in"),
        drift_limit=_DRIFT_OF_THE_MAXIMUM if default else plan.drift_limit,
        # EM directions give the information only up to the complete-data correlations.
        error_bars=weighted if default and rule is newton else None,
    )
