"""The random words behind every index."""

import hypothesis
import hypothesis.strategies as st
import jax
import numpy as np
from helpers import seeded
from scipy import stats

from paris_jax._numerics.bits import random_bits
from paris_jax._numerics.keys import fast_key


def test_random_words_are_uniform_in_pairs():
    first, second = (np.asarray(random_bits(np.uint32([0, 0]), (2**19,), s)) for s in (0, 1))
    for a, b in ((first, second), (first[::2], first[1::2]), (first, first << 27)):
        assert stats.chisquare(np.bincount((a >> 27) * 32 + (b >> 27))).pvalue > 1e-4


@seeded(10)
@hypothesis.given(st.lists(st.integers(0, 2**32 - 1), min_size=2, max_size=2), st.booleans())
def test_our_philox_is_that_of_jax(words, double):
    def draws(key):
        keys = jax.random.split(jax.random.fold_in(key, 7), 3)
        return jax.vmap(lambda key: jax.random.bits(key, (2, 3)))(keys)

    with jax.enable_x64(double):
        theirs = jax.random.wrap_key_data(np.uint32(words), impl="philox4x32")
        np.testing.assert_array_equal(draws(fast_key(np.uint32(words))), draws(theirs), strict=True)
