"""What a smoother is: a way to carry the hidden state, and sums along its past, forward."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from paris_jax._core.keys import Seed
from paris_jax._filtering.particle_filter import Filtered, ParticleFilter
from paris_jax._filtering.particles import Belief
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._smoothing.backward_law import BackwardLaw
from paris_jax._smoothing.kernel import BackwardCounts
from paris_jax._smoothing.sums import Summand, Sums


class Passage(NamedTuple):
    """A step that the filter has made. At the first, `previous` is None."""

    model: StateSpaceModel
    y: PyTree
    u: PyTree
    previous: Any
    filtered: Filtered

    def backward_law(self) -> BackwardLaw:
        targets, ancestors = self.filtered.particles.values, self.filtered.ancestors
        return BackwardLaw(self.model, self.u, self.previous, targets, ancestors)


class History(NamedTuple):
    """A whole pass of the filter, with a leading time axis."""

    model: StateSpaceModel
    us: PyTree
    beliefs: Any
    links: PyTree


class Recursion(eqx.Module):
    """A smoother at work on one model: all that a sweep, or a pass backward, asks of it."""

    def rival(self) -> ParticleFilter | None:
        """A smaller filter, against which the likelihood is audited unless it is exact."""
        return None

    def blank_sums(self, zeros: PyTree, belief: Belief, scored: bool) -> PyTree:
        """What it carries of a sum shaped like `zeros`, before the first step."""
        return jax.tree.map(lambda z: jnp.broadcast_to(z, (belief.num_rows, *z.shape)), zeros)

    def in_loop(self, deviations: PyTree) -> PyTree:
        """The form in which a loop holds them, from which `unpacked` brings them back."""
        return deviations

    @abc.abstractmethod
    def start(self, seed: Seed, model: StateSpaceModel, y: PyTree, u: PyTree) -> Filtered:
        """The filter after the first observation."""

    @abc.abstractmethod
    def advance(
        self, seeds: tuple[Seed, Seed], model: StateSpaceModel, previous: Any, y: PyTree, u: PyTree
    ) -> Filtered:
        """The filter after one more."""

    @abc.abstractmethod
    def add_up(self, seed: Seed, passage: Passage, carried: PyTree, summand: Summand) -> Sums:
        """Take a sum through the step, given its deviations before it."""

    @abc.abstractmethod
    def paths(self, seeds: Seed, history: History, count: int) -> tuple[PyTree, BackwardCounts]:
        """Draws of all states, shaped (T, count, ...), and what each later step's draws did."""

    @abc.abstractmethod
    def marginals(self, seeds: Seed, history: History) -> tuple[Belief, BackwardCounts]:
        """The law of each state given all observations."""


class Smoother(eqx.Module):
    """The type of `PaRIS`, `Exact` and the other smoothers, for annotations and `isinstance`.

    Its methods are not part of the API.

    Example:
        >>> isinstance(pj.Exact(), pj.Smoother)
        True
    """

    def suited_to(self, model: StateSpaceModel, u: PyTree, scored: bool) -> "Smoother":
        """The smoother that adds up sums in its place, or the score if `scored`."""
        return self

    @abc.abstractmethod
    def check_suits(self, model: StateSpaceModel) -> None:
        """Raise if the model lacks something that this smoother needs."""

    @abc.abstractmethod
    def check_continues(self, belief: Belief) -> None:
        """Raise if this smoother cannot go on from this filter."""

    @abc.abstractmethod
    def recursion(self, model: StateSpaceModel, u: PyTree, fixed: bool) -> Recursion:
        """`u` is some input, and `fixed` says that the parameters will stay as they are."""


def check_smoother(smoother: object, model: StateSpaceModel) -> None:
    if not isinstance(smoother, Smoother):
        raise TypeError(f"`smoother` is {smoother!r}. Pass one such as pj.PaRIS(N) or pj.Exact().")
    smoother.check_suits(model)
