"""Trying a model's methods on shapes alone, before anything runs."""

import re
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from paris_jax._modelling.feedback import first_lagged
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import check_values, with_float_parameters, working_dtype
from paris_jax._numerics import trees
from paris_jax._numerics.debugging import if_debugging, with_usual_settings
from paris_jax.distributions._any_law import (
    draw,
    gaussian_form,
    has_log_prob,
    observed_log_prob,
    parts_of,
    state_log_prob,
)


def prepare_model(model: Any) -> StateSpaceModel:
    """Check a model given by the user, and make its parameters arrays of one floating type."""
    if not isinstance(model, StateSpaceModel):
        raise TypeError(
            f"`model` is {model!r}. Pass an instance of a subclass of pj.StateSpaceModel."
        )
    check_values(model)
    return with_float_parameters(model)


def observation_like(model: StateSpaceModel, u: PyTree) -> PyTree:
    """The shapes of one observation. Raises if the model's methods do not fit together."""
    try:
        like = eqx.filter_eval_shape(_try_methods, model, given := first_lagged(model, u))
        _try_under_users_settings(model, given)
        return like
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        if u is None and "None" in str(error):
            error.add_note("`u` is None because no `inputs` were given. Does the model need them?")
        if re.search("'past'|Lagged", str(error)):
            error.add_note(
                "Only a subclass of pj.FeedbackModel has `u.past`, and its inputs are `u.input`."
            )
        if re.search("integer|index|concrete", str(error), re.IGNORECASE):
            error.add_note(
                "A field of integers is taken for a parameter, and made float, unless it is "
                "annotated as `int` or jaxtyping's `Int`. An input is a float if a row of it is "
                "missing, or another column holds floats: index by u.astype(int)."
            )
        raise


def needs_no_inputs(model: StateSpaceModel) -> bool:
    try:
        eqx.filter_eval_shape(_try_methods, model, None)
    except Exception:  # the user's code may raise anything at a missing input
        return False
    return True


def state_like(model: StateSpaceModel, u: PyTree) -> PyTree:
    """Zeros shaped like one state."""
    shapes = eqx.filter_eval_shape(_first_draw, model, u)
    return trees.cast_floats(trees.zeros_like(shapes), working_dtype(model))


@eqx.filter_jit  # for its cache of traces
def _first_draw(model: StateSpaceModel, u: PyTree) -> PyTree:
    return draw(model.initial(u), jax.random.key(0))


def likely_start(model: StateSpaceModel, u: PyTree) -> PyTree:
    """The mean of a Gaussian first law, which may be very wide; or else a draw."""
    form = gaussian_form(law := model.initial(u))
    x = draw(law, jax.random.key(0)) if form is None else form.loc
    return trees.cast_floats(x, working_dtype(model))


def emitted_like(model: StateSpaceModel, u: PyTree) -> PyTree:
    """Zeros shaped like one observation. `u` holds the past, if the model reads that."""
    return trees.zeros_like(eqx.filter_eval_shape(_try_methods, model, u))


def _try_under_users_settings(model: StateSpaceModel, u: PyTree) -> None:
    """Once, on numbers, so that strict promotion, prints and breakpoints work in its methods."""

    @with_usual_settings
    def first_state() -> PyTree:
        return trees.cast_floats(draw(model.initial(u), jax.random.key(0)), working_dtype(model))

    if_debugging(
        lambda: (model.initial(u), model.transition(x := first_state(), u), model.emission(x, u))
    )


@eqx.filter_jit  # for its cache of traces
def _try_methods(model: StateSpaceModel, u: PyTree) -> PyTree:
    dtype = working_dtype(model)

    def sample(method: str, law: Any) -> PyTree:
        for part in parts_of(law):
            if not hasattr(part, "sample"):
                raise TypeError(
                    f"`{method}` returned {type(part).__name__}. Return a distribution: one of "
                    "pj.distributions, such as Deterministic(value) or Simulator(function), or any "
                    "object with sample(key) and log_prob(x)."
                )
        return trees.cast_floats(draw(law, jax.random.key(0)), dtype)

    x = sample("initial", initial := model.initial(u))
    x_next = sample("transition", transition := model.transition(x, u))
    first, later = (jax.tree.map(lambda a: f"{a.dtype}{list(a.shape)}", s) for s in (x, x_next))
    if first != later:
        raise ValueError(
            f"`initial` draws {first}, but `transition` draws {later}. "
            "Make both draw states of one shape and type."
        )
    y = trees.cast(sample("emission", emission := model.emission(x, u)), dtype)
    for method, law, log_prob, value in (
        ("initial", initial, state_log_prob, x),
        ("transition", transition, state_log_prob, x),
        ("emission", emission, observed_log_prob, y),
    ):
        if has_log_prob(law) and (shape := jnp.shape(log_prob(law, value))) != ():
            raise ValueError(
                f"The log_prob of `{method}` has shape {shape}, but must be a scalar. "
                "Sum it over the coordinates (in NumPyro, with .to_event(1))."
            )
    return y
