"""A model's free parameters as unconstrained numbers."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from paris_jax._modelling.constraints import Constraint, Interval, Persistence
from paris_jax._modelling.frozen import Frozen
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import Leaf, describe_leaves, with_leaves
from paris_jax._numerics.meshes import eagerly


class Coordinates(eqx.Module):
    """The map between a model and a tree of its shape, with None for what is not estimated.

    The autoregressive coefficients named in `stationary` are kept inside (-1, 1). Without
    `unconstrained`, the coordinates are the parameters themselves. A leaf with frozen entries has a
    flat vector of coordinates.
    """

    frozen: Frozen = eqx.field(static=True)
    stationary: frozenset[str] = eqx.field(static=True, default=frozenset())
    unconstrained: bool = eqx.field(static=True, default=True)

    def of(self, model: StateSpaceModel) -> PyTree:
        free = [self._to_free(a) if self.frozen.frees(a) else None for a in describe_leaves(model)]
        return with_leaves(model, free)

    def model_at(self, free: PyTree, frame: StateSpaceModel) -> StateSpaceModel:
        """`frame` with its free parameters taken from the coordinates."""
        values = iter(jax.tree.leaves(free))
        frees, leaves = self.frozen.frees, describe_leaves(frame)
        new = [
            self._from_free(next(values), leaf) if frees(leaf) else leaf.value for leaf in leaves
        ]
        return with_leaves(frame, new)

    def vector_of(self, model: StateSpaceModel) -> Float[Array, " D"]:
        return ravel_pytree(self.of(model))[0]

    def model_at_vector(
        self, vector: Float[Array, " D"], frame: StateSpaceModel
    ) -> StateSpaceModel:
        return self.model_at(ravel_pytree(self.of(frame))[1](vector), frame)

    def jacobians(self, vector: Float[Array, " D"], frame: StateSpaceModel) -> list[Array]:
        """Of each parameter in the coordinates, which are on a last axis."""

        def parameters(vector: Array) -> list[Array]:
            model = self.model_at_vector(vector, frame)
            return [leaf.value for leaf in describe_leaves(model) if leaf.is_parameter]

        return jax.jacfwd(parameters)(vector)

    def rooms(self, vector: Float[Array, " D"], frame: StateSpaceModel) -> list[Array]:
        """The `Constraint.room` of each parameter."""
        leaves = describe_leaves(self.model_at_vector(vector, frame))
        return [self.constraint_of(leaf).room(leaf.value) for leaf in leaves if leaf.is_parameter]

    def declared_as(self, kind: Any, model: StateSpaceModel) -> Bool[np.ndarray, " D"]:
        """Which coordinates have a constraint of this class."""
        return np.array([isinstance(constraint, kind) for constraint in self.constraints(model)])

    def is_log(self, model: StateSpaceModel) -> Bool[np.ndarray, " D"]:
        """Which coordinates are logarithms or log odds."""
        free = filter(self.frozen.frees, describe_leaves(model))
        pairs = zip(free, jax.tree.leaves(jax.eval_shape(lambda: self.of(model))), strict=True)
        parts = (
            np.resize(self.constraint_of(a).logs(self.frozen.held(a)), b.size) for a, b in pairs
        )
        return np.concatenate(list(parts)).astype(bool)

    def constraints(self, model: StateSpaceModel) -> list[Constraint]:
        """That of each coordinate."""
        free = filter(self.frozen.frees, describe_leaves(model))
        shapes = jax.tree.leaves(jax.eval_shape(lambda: self.of(model)))
        pairs = zip(free, shapes, strict=True)
        return [self.constraint_of(leaf) for leaf, like in pairs for _ in range(like.size)]

    def away_from_edges(
        self, vector: Float[Array, " D"], frame: StateSpaceModel
    ) -> Float[Array, " D"]:
        """The gradient of the constraints' barriers, of order 1 near an edge."""

        def barrier(vector: Array) -> Array:
            free = filter(self.frozen.frees, describe_leaves(self.model_at_vector(vector, frame)))
            return jnp.asarray(sum(a.constraint.barrier(a.value) for a in free), vector.dtype)

        return jnp.nan_to_num(jax.grad(barrier)(vector), posinf=0, neginf=0)

    def check_interior(self, model: StateSpaceModel) -> None:
        """Raise if there is nothing to estimate, or a start that has no coordinates."""
        free = [leaf for leaf in describe_leaves(model) if self.frozen.frees(leaf)]
        if not free:
            raise ValueError("`frozen` leaves no parameter to estimate. Free at least one field.")
        for leaf in free:
            with eagerly():
                inside = jnp.all(jnp.isfinite(self._to_free(leaf)))
            if not isinstance(inside, jax.core.Tracer) and not inside:
                raise ValueError(
                    f"`{leaf.name}` starts on the edge of its range (a singular matrix). "
                    "Start it inside, or name it in `frozen`."
                )

    def _to_free(self, leaf: Leaf) -> Float[Array, "..."]:
        constraint, held = self.constraint_of(leaf), self.frozen.held(leaf)
        if held.any():
            return constraint.to_free_part(leaf.value, held)
        return constraint.to_free(leaf.value)

    def _from_free(self, free: Float[Array, "..."], leaf: Leaf) -> Float[Array, "..."]:
        constraint, held = self.constraint_of(leaf), self.frozen.held(leaf)
        if held.any():
            return constraint.from_free_part(free, leaf.value, held)
        return constraint.from_free(free)

    def constraint_of(self, leaf: Leaf) -> Constraint:
        if not self.unconstrained:
            return Constraint()
        held_inside = isinstance(leaf.constraint, Persistence) and leaf.name in self.stationary
        return Interval(-1, 1) if held_inside else leaf.constraint
