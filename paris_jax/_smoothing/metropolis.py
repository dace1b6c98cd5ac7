"""Backward draws by independent Metropolis steps, which leave the backward law invariant."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, UInt32

from paris_jax._lowering.fusion import materialize_on_cpu
from paris_jax._numerics import trees
from paris_jax._numerics.bits import index_below, open_uniform, random_bits
from paris_jax._numerics.keys import Seed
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
        shape = num_draws, len(law.ancestors)
        slot_bits, accept_bits = (random_bits(seed, shape, stream) for stream in (0, 1))
        proposals, corrections, at_start = _propose(law, slot_bits)
        proposed = proposals, corrections + law.log_densities(proposals), open_uniform(accept_bits)

        def advance(chain: tuple[Array, Array], trial: tuple[Array, ...]) -> tuple[tuple, Array]:
            candidate, log_mass, uniform = trial
            accepted = uniform < jnp.exp(log_mass - chain[1])
            chain = trees.select(accepted, (candidate, log_mass), chain)
            return chain, chain[0]

        at_ancestors = law.log_densities(law.ancestors)
        start = law.ancestors, at_start + at_ancestors
        _, draws = jax.lax.scan(advance, start, proposed, unroll=4)
        trials, no_density = jnp.int32(proposals.size), lacks_density(at_ancestors)
        counts = BackwardCounts.none()._replace(trials=trials, no_density=no_density)
        return materialize_on_cpu(draws), counts


def _propose(law: BackwardLaw, bits: UInt32[Array, "K M"]) -> tuple[Draws, Array, Array]:
    """Candidates, and log(weight / chance of being proposed): theirs, and the ancestors'."""
    if law.inherited is None:
        table = SlotTable.build(law.previous.weights)
        candidates, logs = table.propose(bits), jnp.log(table.fills)
        return candidates, trees.take(logs, candidates), trees.take(logs, law.ancestors)
    # The parents of all the children are a sample by weight already.
    others = materialize_on_cpu(index_below(bits, jnp.int32(len(law.ancestors))))
    return *trees.take((law.ancestors, law.inherited), others), law.inherited
