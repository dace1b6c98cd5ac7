"""Online EM for the volatility model, with the Metropolis kernel, in the least plain JAX.

It is the yardstick for what JAX itself allows. It has no checks, no average and no missing data.
"""

import jax
import jax.numpy as jnp

SIZE, BURN_IN = 500, 60


def start(key: jax.Array) -> tuple:
    x = 0.5 * jax.random.normal(key, (SIZE,))
    return jnp.array([0.8, 0.1, 1.0]), x, jnp.full(SIZE, 1 / SIZE), jnp.zeros((4, SIZE)), 1.0


def noise(key: jax.Array, *steps: int) -> tuple[jax.Array, jax.Array]:
    first, second = jax.random.split(key)
    return jax.random.normal(first, (*steps, SIZE)), jax.random.uniform(second, (*steps, 3, SIZE))


def step(state: tuple, given: tuple) -> tuple[tuple, jax.Array]:
    (theta, x, w, tau, t), (y, (normal, uniform)) = state, given
    phi, sigma2, beta2 = theta
    ends = jnp.floor(SIZE * jnp.cumsum(w) + uniform[0, 0]).astype(int)
    parent = jnp.cumsum(jnp.zeros(SIZE, int).at[ends[:-1]].add(1))
    new = phi * x[parent] + jnp.sqrt(sigma2) * normal
    other = parent[(SIZE * uniform[1]).astype(int)]
    gain = ((new - phi * x[parent]) ** 2 - (new - phi * x[other]) ** 2) / (2 * sigma2)
    other = jnp.where(uniform[2] < jnp.exp(gain), other, parent)
    scaled, gamma = y**2 * jnp.exp(-new), t**-0.6
    w = jax.nn.softmax(-(new + scaled / beta2) / 2)
    terms = (jnp.stack([x[j] ** 2, x[j] * new, new**2, scaled]) for j in (parent, other))
    tau = ((1 - gamma) * (tau[:, parent] + tau[:, other]) + gamma * sum(terms)) / 2
    a, b, c, d = jnp.sum(w * tau, axis=1)
    theta = jnp.where(t > BURN_IN, jnp.stack([b / a, c - b**2 / a, d]), theta)
    return (theta, new, w, tau, t + 1), theta


def run(key: jax.Array, ys: jax.Array, unroll: int = 1) -> jax.Array:
    """The noise of all steps is drawn before the loop, so its memory grows with the series."""
    first, rest = jax.random.split(key)
    return jax.lax.scan(step, start(first), (ys, noise(rest, len(ys))), unroll=unroll)[1]
