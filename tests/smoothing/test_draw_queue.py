"""The queue of pending draws, against a list."""

import jax
import numpy as np
from helpers import seeded
from hypothesis import given
from hypothesis import strategies as st

from paris_jax._smoothing.draw_queue import PENDING, DrawQueue


@jax.jit
def serve_three(queue, outcomes):
    return queue.requeue(queue.front(3), outcomes)


OUTCOME = st.sampled_from([PENDING, PENDING, 0, 5])


@seeded(60)
@given(st.tuples(*[OUTCOME] * 7), st.lists(st.tuples(*[OUTCOME] * 3), max_size=8))
def test_the_queue_of_draws_behaves_like_a_list(first, rounds):
    queue, draws = jax.jit(DrawQueue.of)(np.int32(first)), list(first)
    waiting = [position for position, draw in enumerate(draws) if draw == PENDING]
    for outcomes in rounds:
        queue, served = serve_three(queue, np.int32(outcomes)), waiting[:3]
        for position, outcome in zip(served, outcomes, strict=False):
            draws[position] = outcome
        waiting = waiting[3:] + [position for position in served if draws[position] == PENDING]
        assert queue.draws.tolist() == draws
        assert queue.front(7).tolist()[: queue.length] == waiting
