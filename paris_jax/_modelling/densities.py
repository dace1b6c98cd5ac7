"""Which densities a model has, found before anything runs."""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, PRNGKeyArray, PyTree

from paris_jax._analysis.continuity import why_not_pathwise
from paris_jax._analysis.jumps import has_moving_jump, may_jump
from paris_jax._analysis.spot_checks import ordinary
from paris_jax._analysis.walking import Reading, depends_on, read
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.linearity import prior_of
from paris_jax._modelling.parameters import Leaf, describe_leaves, with_leaves
from paris_jax._modelling.probe import state_like
from paris_jax._numerics import trees
from paris_jax._numerics.elimination import factorize
from paris_jax._numerics.meshes import eagerly
from paris_jax.distributions._any_law import draw, gaussian_form, has_log_prob, parts_of
from paris_jax.distributions._protocol import BuiltIn, is_law
from paris_jax.distributions._support import support_edges
from paris_jax.distributions._without_density import Deterministic

ModelAt = Callable[[PyTree], StateSpaceModel]

_KINKS = Reading(
    1, lambda a, levels: 2 if a.primitive.name in ("max", "min", "clamp", "abs") else max(levels)
)


def lacks_density(model: StateSpaceModel, u: PyTree, scored: bool) -> bool:
    """Whether the transition does so at ordinary values, which stand in for any that are traced.

    If the score is wanted, a first law that depends on the parameters counts too.
    """
    arrays, rest = eqx.partition(model, trees.is_float)
    with_first = scored and first_law_moves(lambda arrays: eqx.combine(arrays, rest), arrays, u)
    parents = [state_like(model, u), *([None] if with_first else [])]
    # The usual context would also run a branch that is not taken, as that of `eqx.error_if`.
    with eagerly(jax.core.eval_context), contextlib.suppress(jax.errors.UnexpectedTracerError):
        model = with_leaves(model, map(_concrete, describe_leaves(model)))
        return bool(_is_singular(model, *jax.tree.map(ordinary, (parents, u))))
    return False  # its methods close over a traced value


def first_law_moves(model_at: ModelAt, point: PyTree, u: PyTree) -> bool:
    def first(point: PyTree) -> PyTree:
        return draw(model_at(point).initial(u), jax.random.key(0))

    return depends_on(first, point)


def is_simulated(model_at: ModelAt, point: PyTree, u: PyTree) -> bool:
    """Whether a law that the score needs can only be drawn from."""

    def lacking(point: PyTree) -> list[bool]:
        x = state_like(model := model_at(point), u)
        return [not has_log_prob(law) for law in (model.initial(u), model.transition(x, u))]

    at_first, later = eqx.filter_eval_shape(lacking, point)
    return later or (at_first and first_law_moves(model_at, point, u))


def why_no_score(model_at: ModelAt, point: PyTree, u: PyTree) -> str | None:
    """A derivative through counts, or through rounding, would be zero and wrong."""
    x = state_like(model_at(point), u)
    if is_simulated(model_at, point, u):
        return _why_no_score_through_draws(model_at, point, x, u)

    def counts(point: PyTree) -> list[Array]:
        laws = model_at(point).transition(x, u), model_at(point).initial(u)
        parts = [part for law in laws for part in parts_of(law) if isinstance(part, Deterministic)]
        return [part.value for part in parts if not trees.is_float(part.value)]

    moves = depends_on(counts, point)
    return "a Deterministic integer depends on the parameters" if moves else None


def _why_no_score_through_draws(
    model_at: ModelAt, point: PyTree, x: PyTree, u: PyTree
) -> str | None:
    floats, rest = eqx.partition(x, trees.is_float)

    def simulate(at: tuple[PyTree, PyTree], key: PRNGKeyArray) -> PyTree:
        model = model_at(at[0])
        # A Gaussian first law may have a threshold in the parameters alone, as at a unit root.
        first = parts_of(model.initial(u))
        first = [a for a in first if isinstance(a, Deterministic) or gaussian_form(a) is None]
        return [draw(a, key) for a in (*first, model.transition(eqx.combine(at[1], rest), u))]

    def emission(floats: PyTree) -> Any:
        return model_at(point).emission(eqx.combine(floats, rest), u)

    if reason := why_not_pathwise(simulate, (point, floats)):
        return f"its simulator {reason}"
    if depends_on(lambda floats: support_edges(emission(floats)), floats):
        return "the support of its emission moves with the simulated state"
    reason = why_not_pathwise(lambda floats, key: arrays_of(emission(floats)), floats)
    return reason and f"its emission {reason}"


def jumps_with_state(model: StateSpaceModel, x: PyTree, u: PyTree) -> bool:
    """Whether it may: it compares or rounds the state."""
    floats, rest = eqx.partition(x, trees.is_float)
    return may_jump(lambda floats: arrays_of_laws(model, eqx.combine(floats, rest), u), floats)


def has_kinks(model: StateSpaceModel, u: PyTree) -> bool:
    """Whether the slope of a law in the state may jump, as where it is clipped."""
    floats, rest = eqx.partition(state_like(model, u), trees.is_float)
    return bool(
        read(_KINKS, lambda a: arrays_of_laws(model, eqx.combine(a, rest), u), floats).cause
    )


def threshold_moves(model_at: ModelAt, point: PyTree, u: PyTree) -> bool:
    """Whether a law jumps as the state passes a threshold that the parameters set."""
    floats, rest = eqx.partition(state_like(model_at(point), u), trees.is_float)

    def arrays(point: PyTree, floats: PyTree) -> PyTree:
        return arrays_of_laws(model_at(point), eqx.combine(floats, rest), u)

    return has_moving_jump(arrays, point, floats)


def edge_moves(model_at: ModelAt, point: PyTree, u: PyTree) -> bool:
    """Whether the support of the transition or of the emission may depend on the parameters."""
    x = state_like(model_at(point), u)

    def edges(point: PyTree) -> list[Array]:
        laws = model_at(point).transition(x, u), model_at(point).emission(x, u)
        return [edge for law in laws for edge in support_edges(law)]

    return depends_on(edges, point)


def input_threshold_moves(model_at: ModelAt, point: PyTree, u: PyTree) -> bool:
    """The same of an input. The score is then right, and zero all the way to the next jump."""
    floats, rest = eqx.partition(u, trees.is_float)

    def arrays(point: PyTree, floats: PyTree) -> PyTree:
        model, u = model_at(point), eqx.combine(floats, rest)
        return arrays_of_laws(model, state_like(model, u), u)

    return bool(jax.tree.leaves(floats)) and has_moving_jump(arrays, point, floats)


def arrays_of_laws(model: StateSpaceModel, x: PyTree, u: PyTree) -> PyTree:
    return arrays_of((model.transition(x, u), model.emission(x, u)))


def arrays_of(laws: PyTree) -> PyTree:
    """A law that is no pytree holds them as attributes."""
    leaves = jax.tree.leaves(laws)
    return eqx.filter(
        [vars(a) if is_law(a) and hasattr(a, "__dict__") else a for a in leaves], eqx.is_array
    )


def is_smooth_in_state(model: StateSpaceModel, x: PyTree, u: PyTree) -> bool:
    """Whether the densities are known not to jump as the state moves."""
    parts = parts_of(model.emission(x, u))
    declared = all(isinstance(part, BuiltIn) or hasattr(part, "support") for part in parts)
    moving = depends_on(lambda x: support_edges(model.emission(x, u)), x)
    return declared and not moving and not jumps_with_state(model, x, u)


@eqx.filter_jit
def _is_singular(model: StateSpaceModel, parents: list[PyTree], u: PyTree) -> Any:
    parts = [part for parent in parents for part in parts_of(prior_of(model, u)(parent))]
    if any(isinstance(part, Deterministic) or not has_log_prob(part) for part in parts):
        return True
    forms = filter(None, map(gaussian_form, parts))
    return ~trees.everywhere(lambda v: v != 0, [factorize(f.covariance).variances for f in forms])


def _concrete(leaf: Leaf) -> Any:
    if not trees.is_traced(leaf.value):
        return leaf.value
    if not leaf.is_parameter:
        return ordinary(leaf.value)
    # Rows that sum to less than 1 make stable dynamics. A diffuse start could look singular.
    width = leaf.value.shape[-1] if leaf.value.ndim > 1 else 1
    return leaf.constraint.example(ordinary(leaf.value) / max(width, 1))
