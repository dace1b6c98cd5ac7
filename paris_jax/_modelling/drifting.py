"""Parameters as a part of the state, where they follow random walks (Young 2011)."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from paris_jax._modelling.constraints import Constraint, Covariance, Persistence, Probabilities
from paris_jax._modelling.feedback import FeedbackModel
from paris_jax._modelling.fields import constant, positive
from paris_jax._modelling.frozen import named_entries, read_names
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import describe_leaves, with_leaves
from paris_jax._modelling.probe import prepare_model
from paris_jax._numerics.debugging import with_usual_settings
from paris_jax._numerics.meshes import eagerly
from paris_jax.distributions._continuous import Normal
from paris_jax.distributions._joint import Joint
from paris_jax.distributions._walk import Walk

# Where the search for a step size starts, as a share of the field: a walk that changes it wholly
# in 10,000 steps.
_FIRST_STEP_SIZE = 0.01


class _Place(NamedTuple):
    """A leaf of the model by its number, and an index into it."""

    name: str
    leaf: int
    at: tuple[int, ...]
    constraint: Constraint


class Drifting(StateSpaceModel):
    """What `drifting` returns. In `model`, a field that drifts holds its mean at the start.

    Attributes:
        spreads: The standard deviations then, so wide that the filter soon forgets a poor guess.
    """

    model: Any
    places: tuple[_Place, ...] = eqx.field(static=True)
    spreads: dict[str, Array] = constant()
    step_sizes: dict[str, Array] = positive(converter=dict)

    def initial(self, u: PyTree) -> Joint:
        leaves = jax.tree.leaves(self.model)
        starts = {place.name: leaves[place.leaf][place.at] for place in self.places}
        return self._with_walks(self.model.initial(u), starts, self.spreads)

    def transition(self, x: dict[str, PyTree], u: PyTree) -> Joint:
        return self._with_walks(self.model_at(x).transition(x["state"], u), x, self.step_sizes)

    def emission(self, x: dict[str, PyTree], u: PyTree) -> Any:
        return self.model_at(x).emission(x["state"], u)

    @property
    def signal(self) -> Any:
        """That of the model, if it has one."""
        if not callable(getattr(self.model, "signal", None)):
            return None
        return lambda x, u: self.model_at(x).signal(x["state"], u)

    def model_at(self, x: dict[str, PyTree]) -> Any:
        """The model with the values that this state holds."""
        leaves = jax.tree.leaves(self.model)
        for name, leaf, at, constraint in self.places:
            is_replaced = np.zeros(leaves[leaf].shape, bool)
            is_replaced[at] = True
            leaves[leaf] = jnp.where(is_replaced, constraint.inside(x[name]), leaves[leaf])
        return with_leaves(self.model, leaves)

    def _with_walks(self, law: Any, values: dict[str, PyTree], scales: dict[str, Array]) -> Joint:
        parts = {"state": law}
        for name, _, _, constraint in self.places:
            step = values[name], scales[name]
            parts[name] = Normal(*step) if _is_free(constraint) else Walk(*step, constraint)
        return Joint(parts)


class DriftingWithFeedback(Drifting, FeedbackModel):
    @property
    def reads_missing(self) -> bool:  # type: ignore[override]
        return self.model.reads_missing

    def presample(self) -> PyTree:
        return self.model.presample()


@with_usual_settings
def drifting(model: StateSpaceModel, names: Iterable[str]) -> Drifting:
    """The model, with some fields as random walks in their unconstrained coordinates::

        field' = field + step size · N(0, 1)        or for a positive one, the same of its log

    The state is a dict of the model's own, as "state", and of each field's value, under its name.
    The parameters are `.model`, whose drifting fields hold their means at the start, and the dict
    `.step_sizes`. A move of the state uses the values of the step before.

    At the start a free field is uncertain by its own size, or by 1 if it is 0, and a logarithm by
    1. The step sizes begin at a hundredth of that. Estimate them, or set them with `eqx.tree_at`.

    Args:
        model: Any model.
        names: Fields, nested fields or entries, as `frozen` takes them.

    Example:
        >>> tracker = pj.drifting(model, ("a",))
        >>> pj.filter(key, tracker, ys).mean["a"].shape
        (200,)
    """
    leaves = describe_leaves(model := prepare_model(model))
    places, sizes = [], {}
    taken = {leaf.name: np.zeros(np.shape(leaf.value), bool) for leaf in leaves}
    for name in read_names(names, "names"):
        found = named_entries(name, leaves, "names")
        numbers = [k for k, a in enumerate(leaves) if a.is_parameter and a.name in found]
        if len(numbers) != 1 or name == "state":
            options = [leaves[k].name for k in numbers if leaves[k].name != "state"]
            raise ValueError(
                f"`names` has {name!r}, but each must name one array of parameters, other than "
                f"'state'. {f'Choose from {options}.' if options else 'Leave it out.'}"
            )
        leaf = leaves[numbers[0]]
        at, is_taken = found[leaf.name], taken[leaf.name]
        if is_taken[at].any():
            raise ValueError(f"`names` has entries of `{leaf.name}` twice. Name each once.")
        if at and isinstance(leaf.constraint, Covariance | Probabilities):
            raise ValueError(f"`names` has {name!r}, which cannot move alone. Name {leaf.name!r}.")
        is_taken[at] = True
        places.append(_Place(name, numbers[0], at, leaf.constraint))
        with eagerly():
            free = leaf.constraint.to_free(leaf.value[at])
            sizes[name] = jnp.where(_is_free(leaf.constraint) & (free != 0), jnp.abs(free), 1)
    if not places:
        raise ValueError("`names` is empty. Name at least one field, as in ('gain',).")
    kind = DriftingWithFeedback if isinstance(model, FeedbackModel) else Drifting
    with eagerly():
        step_sizes = {name: _FIRST_STEP_SIZE * size for name, size in sizes.items()}
    return kind(model, tuple(places), sizes, step_sizes)


def _is_free(constraint: Constraint) -> bool:
    return type(constraint) in (Constraint, Persistence)
