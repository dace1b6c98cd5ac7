"""Series of any lengths in a few stacks, so that they run together in one program."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from paris_jax._data.series import Series
from paris_jax._lowering.settings import is_for_a_cpu
from paris_jax._numerics import trees
from paris_jax._numerics.padding import fine_length
from paris_jax._sweeping.status import Status, clean_status

# Series share a stack, and so a compiled loop, while padding does not multiply its steps by more
# than this.
_MOST_PADDING = 3
# Particles, over all series, that an accelerator moves at once.
_PARTICLES_AT_ONCE = 2**20


class StackedPanel:
    """`stacks` have a leading axis of series, and the length of each as `num_valid`.

    Args:
        free_steps: The padding that costs less than compiling another loop.
    """

    def __init__(self, data: list[Series], free_steps: int):
        self.lengths = np.array([series.length for series in data])
        self.groups = list(_groups(self.lengths, free_steps))
        self.stacks = jax.device_put([_stack([data[k] for k in group]) for group in self.groups])

    def rows(self, stacked: Sequence[np.ndarray]) -> np.ndarray:
        """From an array (series, steps, ...) for each stack, to all steps in the user's order."""
        pieces = self.in_order(stacked)
        return np.concatenate([a[:length] for a, length in zip(pieces, self.lengths, strict=True)])

    def status(self, stacked: Sequence[Status]) -> Status:
        """Of all series, with the indices of their concatenation. Padding was missing."""
        order = np.argsort(np.concatenate(self.groups))
        each = jax.tree.map(lambda *counts: np.hstack(counts)[order], *stacked)
        padding, troubled = each.steps - self.lengths, np.flatnonzero(each.first_troubled_step >= 0)
        firsts = (np.cumsum(self.lengths) - self.lengths + each.first_troubled_step)[troubled]
        missing, first = each.missing - padding, firsts[0] if len(firsts) else -1
        each = replace(each, steps=self.lengths, missing=missing, first_troubled_step=first)
        each = replace(each, causes=np.bitwise_or.reduce(each.causes))
        return jax.tree.map(lambda counts: jnp.asarray(np.sum(counts, dtype=np.int32)), each)

    def of_each_stack(self, rows: np.ndarray) -> list[np.ndarray]:
        """From a row for each series, or one for all."""
        return [rows[np.array(group) % len(rows)] for group in self.groups]

    def in_order(self, stacked: Sequence[Any]) -> list:
        items = [item for stack in stacked for item in stack]
        return [items[place] for place in np.argsort(np.concatenate(self.groups))]


def untroubled(data: list[Series]) -> Status:
    """The status of a sweep that met no problem."""
    steps = sum(series.length for series in data)
    gaps = [
        np.all([np.isnan(a).reshape(len(a), -1).all(1) for a in jax.tree.leaves(series.ys)], 0)
        for series in data
    ]
    missing = np.concatenate(gaps).sum()
    return replace(clean_status(), steps=jnp.int32(steps), missing=jnp.int32(missing))


def series_at_once(num_particles: int) -> int:
    """A CPU takes one series at a time, which keeps it in the cache, and stops at its end."""
    return 1 if is_for_a_cpu() else _PARTICLES_AT_ONCE // num_particles


def map_series(function: Callable[[Any], PyTree], stack: PyTree, width: int) -> PyTree:
    """The function of each series in a stack, `width` of them at a time."""
    count = len(jax.tree.leaves(stack)[0])
    if count == 1:
        alone = function(jax.tree.map(lambda leaf: leaf[0], stack))
        return jax.tree.map(lambda leaf: leaf[None], alone)
    if width <= 1:
        return jax.lax.map(function, stack)
    if width >= count:
        return jax.vmap(function)(stack)
    # Whole batches only: a remainder would be compiled apart.
    rounds = -(-count // width)
    places = np.resize(np.arange(count), (rounds, -(-count // rounds)))
    results = jax.lax.map(jax.vmap(function), jax.tree.map(lambda leaf: leaf[places], stack))
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:count], results)


def keys_for(key: PRNGKeyArray, number: Any, stacks: list[Series]) -> list[PRNGKeyArray]:
    """One for each series of each stack, in the sweep with this number."""
    keys = jax.random.split(jax.random.fold_in(key, number), len(stacks))
    return [jax.random.split(keys[k], stack.length) for k, stack in enumerate(stacks)]


def _groups(lengths: np.ndarray, free_steps: int) -> Iterator[list[int]]:
    """The indices of the series in each stack, the longest first."""
    group: list[int] = []
    steps = 0
    for index in np.argsort(-lengths, kind="stable").tolist():
        steps += lengths[index]
        if group and (len(group) + 1) * lengths[group[0]] > _MOST_PADDING * steps + free_steps:
            yield group
            group, steps = [], lengths[index]
        group.append(index)
    yield group


def _stack(data: list[Series]) -> Series:
    """A series goes on with its last input and no observations, which changes no likelihood."""
    lengths = np.array([series.length for series in data], np.int32)
    # A lone series shares its program with those of nearly its length.
    times = np.arange((len(data) == 1 and fine_length(data[0].length)) or lengths.max())
    places = (np.cumsum(lengths) - lengths)[:, None] + np.minimum(times, lengths[:, None] - 1)
    arrays, is_valid = trees.library_of(data), times < lengths[:, None]
    ys, us = jax.tree.map(lambda *parts: arrays.concatenate(parts)[places], *(a[:2] for a in data))

    def masked(leaf: Any) -> Any:
        return arrays.where(is_valid.reshape(*places.shape, *[1] * (leaf.ndim - 2)), leaf, np.nan)

    return Series(jax.tree.map(masked, ys), us, lengths)
