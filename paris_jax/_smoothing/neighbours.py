"""The backward law of sorted particles, restricted to a few parents near each one's own.

The children are split into groups. Together, a group's children are drawn from the mixture of its
parents' laws, so a child x' may be credited to parent j of its group with the probability

    B(j) ∝ v[j] q(x[j], x'),    where v is the weight that j hands down.

That is the balance heuristic (Veach and Guibas 1995). It draws no random number, and is unbiased
for fixed groups. Their width follows a mean over all children, on which each has an effect of 1/N.
"""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from paris_jax._lowering.fusion import materialize_on_cpu
from paris_jax._numerics import trees
from paris_jax._smoothing.backward_law import BackwardLaw, lacks_density
from paris_jax._smoothing.draw_means import Predecessors
from paris_jax._smoothing.kernel import BackwardCounts

# The mean gap in log q between adjacent members of a group. Nearer ones have much the same past,
# and further ones get no share.
_BEST_GAP = 1.0
# The gap is measured between parents that are this fraction of the cloud apart, and is cut off.
_TRIAL_STRIDE, _WIDEST_GAP = 1 / 32, 4.0


def neighbours(law: BackwardLaw, size: int) -> tuple[Predecessors, BackwardCounts]:
    """For each child, the `size` parents of its group, its own first, and their shares."""
    count = len(law.ancestors)
    at_ancestors = materialize_on_cpu(law.log_densities(law.ancestors))
    own, stride = jnp.arange(count, dtype=jnp.int32), _stride(law, at_ancestors, size)
    rank = materialize_on_cpu(own // stride % size)
    parents, logits = [law.ancestors], [law.inherited + at_ancestors]
    for turn in range(1, size):
        member = own + jnp.where(rank + turn < size, turn, turn - size) * stride
        exists, member = member < count, jnp.minimum(member, count - 1)
        parents.append(materialize_on_cpu(trees.take(law.ancestors, member)))
        logit = trees.take(law.inherited, member) + law.log_densities(parents[-1])
        logits.append(jnp.where(exists & (logit < jnp.inf), logit, -jnp.inf))
    counts = BackwardCounts.none()._replace(no_density=lacks_density(at_ancestors))
    return Predecessors(parents, _shares(materialize_on_cpu(logits))), counts


def _stride(law: BackwardLaw, at_ancestors: Float[Array, " N"], size: int) -> Int[Array, ""]:
    """The distance between a group's members. A whole number of interleaved blocks fill N."""
    count = len(at_ancestors)
    trial = max(round(_TRIAL_STRIDE * count), 1)
    gaps = jnp.abs(law.log_densities(jnp.roll(law.ancestors, trial)) - at_ancestors)
    best = trial * _BEST_GAP / jnp.mean(jnp.fmin(gaps, _WIDEST_GAP))
    num_blocks = jnp.maximum(jnp.round(count / (size * best)), 1)
    return jnp.ceil(count / (size * num_blocks)).astype(jnp.int32)


def _shares(logits: list[Float[Array, " N"]]) -> list[Float[Array, " N"]]:
    """A child with no density from its own parent keeps that."""
    peak, is_proper = functools.reduce(jnp.maximum, logits), jnp.isfinite(logits[0])
    masses = [jnp.where(is_proper, jnp.exp(a - peak), k == 0) for k, a in enumerate(logits)]
    total = sum(masses := materialize_on_cpu(masses))
    return materialize_on_cpu([mass / total for mass in masses])
