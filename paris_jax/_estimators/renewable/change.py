"""A test that the window's scores have one mean throughout, after Page (1954).

All are scores at one point. If the stream does not change, they are then stationary whatever that
point is, and whether or not the model is right. So neither a poor estimate nor heavy tails look
like a change. Each coordinate's mean before a row is held against its mean from there on.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

# In root mean squares. Clipped scores have light tails, so one outlier is no change.
_CLIPPED_AT = 2.0
# The lengths of the batches whose sums show the variance of correlated scores. The first is also
# the least number of steps on either side of a change.
_BATCHES = 64, 512
# Scores whose batches vary under so many times as much as independent ones are white. Their
# variance is then well known, and the second figure, in standard errors, is enough for a change.
_MOST_INFLATION, _IF_WHITE = 3.0, 7.0


def change_in(
    scores: Float[Array, "rows D"], counts: Bool[Array, " rows"], errors: Array
) -> Int[Array, ""]:
    """The first row after a change of so many standard `errors`, or -1.

    A score of zero, as of a missing value or an input that is off, is left out.
    """
    seen = (counts[:, None] & (scores != 0)).astype(scores.dtype)
    scores, total = jnp.where(seen, scores, 0), jnp.maximum(seen.sum(0), 1)
    for _ in range(2):  # an outlier inflates the first scale
        limit = _CLIPPED_AT * jnp.sqrt(jnp.sum(scores**2, 0) / total)
        scores = jnp.clip(scores, -limit, limit)
    scores = jnp.nan_to_num(seen * (scores - scores.sum(0) / total) / limit)

    sums, before = jnp.cumsum(jnp.stack([scores, seen]), 1)
    after = total - before
    squares = jnp.where(jnp.minimum(before, after) >= _BATCHES[0], sums**2 / (before * after), 0)
    rows, columns = jnp.argmax(squares, 0), jnp.arange(scores.shape[1])
    sums, before, after = (a[rows, columns] for a in (sums, before, after))
    is_before = jnp.arange(len(scores))[:, None] <= rows
    rest = seen * (scores - jnp.where(is_before, sums / before, -sums / after))
    variances = [jnp.sum(rest.reshape(-1, a, len(rows)).sum(1) ** 2, 0) for a in (1, *_BATCHES)]
    pooled = jnp.max(jnp.stack(variances), 0) * before * after / total**2
    # A burst, as after an outlier, gives a short side a variance of its own (Welch 1947).
    own = jnp.sum((rest * jnp.where(is_before, after, before) / total) ** 2, 0)
    squares = jnp.nan_to_num(sums**2 / jnp.maximum(pooled, own)) * (squares.max(0) > 0)
    is_white = jnp.max(jnp.stack(variances), 0) < _MOST_INFLATION * variances[0]
    shares = squares / jnp.where(is_white, _IF_WHITE, errors) ** 2
    return jnp.where(shares.max() > 1, rows[shares.argmax()] + 1, -1).astype(jnp.int32)
