"""Recursive maximum likelihood: an optimiser's step after each observation."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

from paris_jax._estimators.estimator import Estimator
from paris_jax._estimators.newton import LARGEST_FULL_MATRIX, Newton, slow_decay
from paris_jax._estimators.optax_ascent import OptaxAscent, check_optimizer
from paris_jax._estimators.plan import EstimationPlan
from paris_jax._estimators.renewable.plan import RenewablePlan, check_on_change
from paris_jax._estimators.result import Result
from paris_jax._estimators.schedules import Schedule, as_data, check_schedule
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.frozen import check_frozen, with_structural_zeros
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.prior import Prior, check_prior
from paris_jax._modelling.probe import prepare_model
from paris_jax._numerics.arguments import check_count
from paris_jax._numerics.debugging import with_usual_settings
from paris_jax._smoothing.smoother import Smoother
from paris_jax._structured.default import Default
from paris_jax._sweeping.rule import Rule

if TYPE_CHECKING:
    import optax


@with_usual_settings
def recursive_ml(
    model: StateSpaceModel,
    smoother: Smoother | None = None,
    *,
    optimizer: "optax.GradientTransformation | optax.MultiSteps | None" = None,
    step_size: Schedule | None = None,
    burn_in: int = 60,
    frozen: Iterable[str] = (),
    record_every: int = 1,
    on_change: str = "report",
    prior: Prior | None = None,
    predictions: bool = False,
) -> Estimator[Result]:
    """Online maximum likelihood for any model (Olsson and Westerborn Alenlöv 2020).

    The smoother adds up the score from automatic differentiation, which gives the gradient of each
    step. By default that is divided by the information I of all the data so far::

        estimate += I⁻¹ ∇ log p(y | earlier ys)

    Now and then the search of `fit` goes over the latest steps again, up to 8,192 of them, with
    the earlier ones as a quadratic (Luo and Song 2020).

    The other arguments are those of `online_em`.

    Args:
        model: The starting point. Declare its constrained fields, with `pj.positive()` and so on.
        smoother: `PaRIS`, `Exact` or any other. None chooses as `filter` does.
        optimizer: An optax optimiser, or `optax.MultiSteps`; line searches and `optax.lookahead`
            cannot work. It minimises, on a tree shaped like the model, of unconstrained
            coordinates. It gets -log p(y | earlier ys) as `value`, which is noisy: give
            `reduce_on_plateau` a large `accumulation_size`. None takes Newton steps.
        step_size: γ for Newton steps, where 1 is a whole one: a number, or a function of the step
            count. With this or `optimizer`, nothing is fitted again, and the result has no
            standard errors and no test of change.
        burn_in: Observed steps in which the optimiser sees gradients but the model stays.
        prior: A function from the model to a log density, as in `fit`. The estimate is the mode.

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
    if step_size is not None:
        check_schedule("step_size", step_size, 1, 0, 1)
        step_size = as_data(step_size)
    burn_in = check_count("burn_in", burn_in, minimum=0)
    is_large = len(coordinates.is_log(model)) > LARGEST_FULL_MATRIX
    renews = optimizer is None and step_size is None and not is_large
    restarts = check_on_change(on_change, renews, "the default steps and at most 256 parameters")
    smoother = Default() if smoother is None else smoother
    if prior is not None:
        check_prior(prior, model)
    if renews:
        return Estimator(
            RenewablePlan.of(model, smoother, coordinates, record_every, burn_in, restarts, prior),
            predictions,
        )
    if prior is not None:
        raise ValueError(
            "`prior` needs the default steps and at most 256 parameters, as other steps forget how "
            "many observations there were. Leave `step_size` and `optimizer` out, or use pj.fit."
        )
    if optimizer is None:
        rule: Rule = Newton(coordinates, burn_in, slow_decay if step_size is None else step_size)
    else:
        rule = OptaxAscent(coordinates, burn_in, check_optimizer(optimizer, coordinates.of(model)))
    plan = EstimationPlan.build(model, smoother, rule, coordinates.frozen, record_every)
    return Estimator(replace(plan, wait=(burn_in, "burn_in")), predictions)
