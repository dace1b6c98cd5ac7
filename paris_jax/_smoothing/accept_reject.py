"""Backward draws by accept-reject (Douc and others 2011): line 7 of Algorithm 2.

To draw J with probability ∝ w[J] q(x[J], x') without summing over all N predecessors, repeat

    propose j with probability w[j],    accept it with probability q(x[j], x') / bound.

A draw that reaches a cap on its trials is made from all N probabilities instead. An accepted trial
has the right law however many came before it, so the cap biases nothing. `trial_schedule.py` holds
the bounded loop that repeats the trials.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from paris_jax._numerics import trees
from paris_jax._numerics.arguments import check_count
from paris_jax._numerics.bits import open_uniform, random_bits
from paris_jax._numerics.keys import Seed
from paris_jax._smoothing.backward_law import BackwardLaw, lacks_density
from paris_jax._smoothing.draw_queue import PENDING
from paris_jax._smoothing.kernel import BackwardCounts, CountingKernel, Draws
from paris_jax._smoothing.slot_table import SlotTable
from paris_jax._smoothing.trial_schedule import Request, repeat_trials

_BOUND_ROUNDING = 1e-4  # a density at its peak may round to just above its bound


class AcceptReject(CountingKernel):
    """Exact, independent backward draws (Douc, Garivier, Moulines and Olsson 2011).

    A trial proposes the predecessor j by its weight, and accepts it with the probability::

        q(x[j], x') / bound

    Args:
        max_trials: A draw that so many trials have not settled is made from all N probabilities,
            which is exact too. None takes N / 4, which balances the two costs, and 0 makes every
            draw that way. More than 2²³ act as 2²³. With up to 16,384 particles, a GPU makes at
            most 128, and with up to 512 it makes none unless you ask for them.

    Example:
        >>> smoother = pj.PaRIS(backward=pj.AcceptReject(max_trials=50))
    """

    max_trials: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.max_trials is not None:
            check_count("max_trials", self.max_trials, minimum=0)

    def draw_and_count(
        self, seed: Seed, law: BackwardLaw, num_draws: int
    ) -> tuple[Draws, BackwardCounts]:
        log_bound = law.log_bound()
        if log_bound is None:
            raise ValueError(
                "`backward`=AcceptReject() needs a bound on the transition density. Define "
                "log_transition_bound(x, u) on the model or max_log_prob() on the law, or use "
                "backward=pj.Metropolis()."
            )
        num_particles = len(law.previous.log_weights)
        cap = max(num_particles // 4, 1) if self.max_trials is None else self.max_trials
        table = SlotTable.build(law.previous.weights)

        def trials(law: BackwardLaw, turn: Array | int, shape: tuple[int, ...]) -> Array:
            """Independent trials for each target: the index if it is accepted, else PENDING."""
            slot_bits, accept_bits = (random_bits(seed, shape, 2 * turn + part) for part in (0, 1))
            candidates = table.propose(slot_bits)
            ratios = jnp.exp(law.log_densities(candidates) - log_bound)
            # The table proposes by weights rounded up, which `fills` makes up for.
            accepted = open_uniform(accept_bits) < trees.take(table.fills, candidates) * ratios
            return jnp.where(accepted, candidates, PENDING)

        # The filter's own pairs are a sample from q, so they expose a bound that is too low.
        at_ancestors = law.log_densities(law.ancestors)
        no_density = lacks_density(at_ancestors)
        bounded = jnp.all(at_ancestors <= log_bound + _BOUND_ROUNDING * (1 + jnp.abs(log_bound)))

        otherwise = jnp.where(no_density, law.ancestors, PENDING)
        request = Request(seed, law, trials, num_draws, cap, bounded & ~no_density, otherwise)
        draws, num_trials, fallbacks = repeat_trials(request, may_skip=self.max_trials is None)
        counts = BackwardCounts(num_trials, fallbacks, ~bounded & ~no_density, no_density)
        return draws.reshape(num_draws, -1), counts
