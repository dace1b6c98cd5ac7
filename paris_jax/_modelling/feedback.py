"""Models that read past observations. Each step's input carries them, so a sweep knows no more."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from paris_jax._analysis.walking import depends_on
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import working_dtype
from paris_jax._numerics import trees


class FeedbackModel(StateSpaceModel):
    """A model whose methods read the last observations, as `u.past`. Any inputs are `u.input`.

    `u.past[0]` is the observation before the step being entered, `u.past[1]` the one before that,
    and so on, as floats. Set `reads_missing = True` on the class if its methods deal with NaN
    there. Otherwise a series with missing values is refused.

    Example:
        >>> class Echo(pj.models.LinearGaussian, pj.FeedbackModel):
        ...     def presample(self): return jnp.zeros(1)
        ...     def emission(self, x, u): return Normal(x + 0.5 * u.past[0], 1)
        >>> xs, ys = pj.simulate(key, Echo(0.8, 1, 1), 50)
    """

    reads_missing: ClassVar[bool] = False

    @abc.abstractmethod
    def presample(self) -> PyTree:
        """`u.past` at the first step. Its length is the number of lags."""


class Lagged(NamedTuple):
    """The `u` of a `FeedbackModel`. `latest` is the step's own observation, and not for models."""

    past: PyTree
    input: PyTree
    latest: PyTree

    def next_past(self) -> PyTree:
        join = trees.library_of(self.past, self.latest).concatenate
        return jax.tree.map(lambda past, y: join([y[None], past[:-1]]), self.past, self.latest)


def first_lagged(model: StateSpaceModel, u: PyTree) -> PyTree:
    """What the model's methods get at the first step, but for `latest`."""
    if not isinstance(model, FeedbackModel):
        return u
    past = _presample(model)
    return Lagged(past, u, jax.tree.map(lambda leaf: leaf[0], past))


def own_input(u: PyTree) -> PyTree:
    return u.input if isinstance(u, Lagged) else u


def with_past(past: PyTree, ys: PyTree, us: PyTree) -> Lagged:
    """The inputs of the steps that follow `past`, on a leading time axis."""

    def windows(before: Any, later: Any) -> Any:
        whole = trees.library_of(before, later).concatenate([before[::-1], later])
        return whole[np.arange(len(later))[:, None] + np.arange(len(before))[::-1]]

    return Lagged(jax.tree.map(windows, past, ys), us, ys)


def check_past(model: StateSpaceModel, like: PyTree) -> None:
    """`like` has the shapes of one observation."""
    if not isinstance(model, FeedbackModel):
        return
    shapes = jax.tree.map(lambda leaf: leaf.shape[1:], _presample(model))
    if shapes != trees.shapes(like):
        raise ValueError(
            f"A row of `presample` has shape {shapes}, but the model emits {trees.shapes(like)}. "
            "Return one observation for each lag, on a first axis."
        )


def reads_a_gap(model: StateSpaceModel, u: PyTree) -> Bool[Array, ""] | bool:
    """Inside `jit`, where such a series cannot be refused."""
    if not isinstance(model, FeedbackModel) or model.reads_missing:
        return False
    return ~trees.all_finite(u.past)


def _presample(model: FeedbackModel) -> PyTree:
    def rows(model: FeedbackModel) -> PyTree:
        given = model.presample()
        return jax.tree.map(
            lambda a: jnp.asarray(a, dtype), given, is_leaf=lambda a: isinstance(a, list)
        )

    dtype, (floats, rest) = working_dtype(model), eqx.partition(model, trees.is_float)
    if depends_on(lambda floats: rows(eqx.combine(floats, rest)), floats):
        raise ValueError(
            "`presample` depends on the parameters, but is data. Return constants, or a tuple "
            "from a field declared with equinox.field(static=True), as an array."
        )
    past = rows(model)
    if not all(leaf.ndim and len(leaf) for leaf in jax.tree.leaves(past)):
        raise ValueError("`presample` has no rows. Return an array with one for each lag.")
    return past
