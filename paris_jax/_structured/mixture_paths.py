"""Backward simulation after a Rao-Blackwellised filter (Fong and others 2002).

Given a whole state x', a particle j before it has the chance ∝ w[j] p(x' | particle j). It is drawn
by Metropolis steps from the ancestor, and then its linear part from a Gaussian law. Densities on
supports of different dimensions cannot be compared, so no step goes from one to the other.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from paris_jax._filtering.gaussian import Gaussian
from paris_jax._filtering.resampling import draw_by_weight
from paris_jax._modelling.linearity import prior_of
from paris_jax._numerics import trees
from paris_jax._numerics.bits import open_uniform, random_bits
from paris_jax._numerics.keys import fast_key
from paris_jax._smoothing.smoother import History
from paris_jax._structured.mixture import Move, state_from

# Metropolis steps away from the ancestor, in each draw backward.
_NUM_TRIALS = 4


def draw_paths(history: History, count: int) -> PyTree:
    model, us, beliefs, ancestors, seeds, _ = history

    def step_back(later: tuple[Array, PyTree], t: Array) -> tuple[tuple, PyTree]:
        (chosen, xs), previous = later, trees.take(beliefs, t - 1)
        law_of = prior_of(model, trees.take(us, t))

        def densities(indices: Array) -> tuple[Array, Array]:
            def one(part: Gaussian, x: PyTree) -> tuple[Array, Array]:
                return Move.of(part, law_of, beliefs.linear).log_density(x)

            return previous.taken(indices).each(one, xs)

        def trial(k: Array, held: tuple) -> tuple:
            seed = random_bits(seeds[t], (2,), 1 + k)
            proposed = draw_by_weight(seed, previous.weights, count)
            (_, old, rank), (new, new_rank) = held, densities(proposed)
            uniform = open_uniform(random_bits(seed, (count,), 1))
            accepted = (jnp.log(uniform) < new - old) & jnp.all(rank == new_rank, 1)
            return trees.select(accepted, (proposed, new, new_rank), held)

        def earlier(part: Gaussian, x: PyTree, noise: Array) -> PyTree:
            link = Move.of(part, law_of, beliefs.linear).backward(x)
            return state_from(Gaussian(part.state_at(link.shift), part.basis, link.noise), noise)

        chosen = ancestors[t][chosen]
        chosen = jax.lax.fori_loop(0, _NUM_TRIALS, trial, (chosen, *densities(chosen)))[0]
        noise = jax.random.normal(
            fast_key(seeds[t]), (count, len(beliefs.linear)), previous.spreads.dtype
        )
        return (chosen, previous.taken(chosen).each(earlier, xs, noise)), xs

    last = history.last(beliefs)
    chosen = draw_by_weight(seeds[0], last.weights, count)
    xs = last.taken(chosen).states(random_bits(seeds[0], (2,), 1))
    (_, first), later = history.backward(step_back, (chosen, xs), 1)
    return jax.tree.map(lambda x, rest: jnp.concat([x[None], rest]), first, later)
