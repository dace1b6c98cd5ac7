"""The random words behind every index."""

import numpy as np
from scipy import stats

from paris_jax._core.bits import random_bits


def test_random_words_are_uniform_in_pairs():
    first, second = (np.asarray(random_bits(np.uint32([0, 0]), (2**19,), s)) for s in (0, 1))
    for a, b in ((first, second), (first[::2], first[1::2]), (first, first << 27)):
        assert stats.chisquare(np.bincount((a >> 27) * 32 + (b >> 27))).pvalue > 1e-4
