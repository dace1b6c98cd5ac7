"""What a backward kernel is, and the one function through which the package uses any."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from paris_jax._filtering.indexing import check_indices, have_weight
from paris_jax._lowering.fusion import materialize
from paris_jax._numerics.accumulators import zero_count
from paris_jax._numerics.keys import Seed, seed_from, user_key
from paris_jax._smoothing.backward_law import BackwardLaw, lacks_density

Draws = Int[Array, "num_draws M"]


class BackwardCounts(NamedTuple):
    """What one step's backward sampling did."""

    trials: Int[Array, ""]
    fallbacks: Int[Array, ""]
    bound_violated: Bool[Array, ""]
    no_density: Bool[Array, ""]
    bad_indices: Bool[Array, ""] | bool = False

    @classmethod
    def none(cls) -> "BackwardCounts":
        return cls(zero_count(), zero_count(), jnp.array(False), jnp.array(False))


class BackwardKernel(eqx.Module):
    """A way to draw predecessors. Subclass it, and pass an instance as `backward`.

    Example:
        >>> class Exhaustive(pj.BackwardKernel):
        ...     def draw(self, key, law, num_draws):
        ...         everyone = jnp.arange(len(law.previous.weights))[:, None]
        ...         logits = law.previous.log_weights + law.log_densities(everyone).T
        ...         return jax.random.categorical(key, logits, shape=(num_draws, len(logits)))
        >>> result = pj.online_em(model, pj.PaRIS(100, backward=Exhaustive())).run(key, ys)
    """

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, law: BackwardLaw, num_draws: int) -> Draws:
        """`num_draws` indices into `law.previous` for each target, shaped `(num_draws, M)`.

        Each must follow the law, given that `law.ancestors` do. They may depend on one another.
        """


class CountingKernel(BackwardKernel):
    """A built-in kernel: its indices need no check, and it reports on its work."""

    def draw(self, key: PRNGKeyArray, law: BackwardLaw, num_draws: int) -> Draws:
        return self.draw_and_count(seed_from(key), law, num_draws)[0]

    @abc.abstractmethod
    def draw_and_count(
        self, seed: Seed, law: BackwardLaw, num_draws: int
    ) -> tuple[Draws, BackwardCounts]:
        """Not part of the API."""


def check_kernel(backward: object) -> None:
    if not isinstance(backward, BackwardKernel | None):
        raise TypeError(
            f"`backward` is {backward!r}. Pass pj.AcceptReject(), pj.Metropolis(), an instance of "
            "your own subclass of pj.BackwardKernel, or None."
        )


def draw_backward(
    kernel: BackwardKernel, seed: Seed, law: BackwardLaw, num_draws: int
) -> tuple[Draws, BackwardCounts]:
    # A user's subclass of a built-in kernel may have a `draw` of its own.
    if isinstance(kernel, CountingKernel) and type(kernel).draw is CountingKernel.draw:
        return kernel.draw_and_count(seed, law, num_draws)
    draws = kernel.draw(user_key(seed), law, num_draws)
    check_indices("The `draw` of `backward`", draws, (num_draws, len(law.ancestors)))
    no_density = lacks_density(law.log_densities(law.ancestors))
    valid = have_weight(draws, law.previous.weights)
    # A particle that was not resampled may have a parent without weight.
    bad = ~no_density & jnp.any(~valid & (draws != law.ancestors))
    draws = jnp.where(valid & ~no_density, draws, law.ancestors).astype(jnp.int32)
    counts = BackwardCounts.none()._replace(no_density=no_density, bad_indices=bad)
    return materialize(draws), counts
