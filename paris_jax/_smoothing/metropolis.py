"""Backward draws by independent Metropolis steps, which leave the backward law invariant."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from paris_jax._core import trees
from paris_jax._core.bits import open_uniform, random_bits
from paris_jax._core.fusion import materialize_on_cpu
from paris_jax._core.keys import Seed
from paris_jax._smoothing.backward_law import BackwardLaw, lacks_density
from paris_jax._smoothing.kernel import BackwardCounts, CountingKernel, Draws
from paris_jax._smoothing.slot_table import SlotTable


class Metropolis(CountingKernel):
    """Backward draws that need no bound, at a fixed cost (Dau and Chopin 2023).

    They are the successive states of a chain that starts at the ancestor. From i, it proposes the
    predecessor j by its weight, and moves there with the probability::

        min(1, q(x[j], x') / q(x[i], x'))

    Example:
        >>> smoother = pj.PaRIS(backward=pj.Metropolis())
    """

    def draw_and_count(
        self, seed: Seed, law: BackwardLaw, num_draws: int
    ) -> tuple[Draws, BackwardCounts]:
        table = SlotTable.build(law.previous.weights)
        shape = num_draws, len(law.ancestors)
        slot_bits, accept_bits = (random_bits(seed, shape, stream) for stream in (0, 1))
        proposals = table.propose(slot_bits)
        proposed = proposals, law.log_densities(proposals), open_uniform(accept_bits)

        def advance(chain: tuple[Array, Array], trial: tuple[Array, ...]) -> tuple[tuple, Array]:
            (index, log_density), (candidate, candidate_log_density, uniform) = chain, trial
            gain = trees.take(table.fills, candidate) * jnp.exp(candidate_log_density - log_density)
            accepted = uniform * trees.take(table.fills, index) < gain
            chain = trees.select(accepted, (candidate, candidate_log_density), chain)
            return chain, chain[0]

        at_ancestors = law.log_densities(law.ancestors)
        _, draws = jax.lax.scan(advance, (law.ancestors, at_ancestors), proposed, unroll=4)
        trials, no_density = jnp.int32(proposals.size), lacks_density(at_ancestors)
        counts = BackwardCounts.none()._replace(trials=trials, no_density=no_density)
        return materialize_on_cpu(draws), counts
