"""What a smoother is: a way to carry the hidden state, and sums along its past, forward."""

import abc
from collections.abc import Callable

import equinox as eqx
from jaxtyping import PyTree

from paris_jax._core.keys import Seed
from paris_jax._filtering.particle_filter import Filtered, ParticleFilter
from paris_jax._filtering.particles import Particles
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._smoothing.backward_law import BackwardLaw
from paris_jax._smoothing.kernel import BackwardCounts

# From what a predecessor carried, its state and the new state, to what the new particle carries.
Extend = Callable[[PyTree, PyTree, PyTree], PyTree]


class Smoother(eqx.Module):
    """The type of `PaRIS`, `FFBSm` and `PathSpace`, for annotations and `isinstance`.

    Its methods are all that the sweep asks of a smoother. They are not part of the API.
    """

    @abc.abstractmethod
    def check_suits(self, model: StateSpaceModel) -> None:
        """Raise if the model lacks something that this smoother needs."""

    @abc.abstractmethod
    def check_continues(self, particles: Particles) -> None:
        """Raise if this smoother cannot go on from these particles."""

    @abc.abstractmethod
    def rival(self) -> ParticleFilter:
        """A smaller filter of the same kind, against which this one's likelihood is audited."""

    @abc.abstractmethod
    def start(self, seed: Seed, model: StateSpaceModel, y: PyTree, u: PyTree) -> Filtered:
        """The filter after the first observation."""

    @abc.abstractmethod
    def advance(
        self,
        seeds: tuple[Seed, Seed],
        model: StateSpaceModel,
        previous: Particles,
        y: PyTree,
        u: PyTree,
    ) -> Filtered:
        """The filter after one more."""

    @abc.abstractmethod
    def average(
        self, seed: Seed, law: BackwardLaw, carried: PyTree, extend: Extend
    ) -> tuple[PyTree, BackwardCounts]:
        """For each new particle, the mean of `extend` over its predecessors."""


def check_smoother(smoother: object, model: StateSpaceModel) -> None:
    if not isinstance(smoother, Smoother):
        raise TypeError(
            f"`smoother` is {smoother!r}. Pass pj.PaRIS(N), pj.FFBSm(N) or pj.PathSpace(N)."
        )
    smoother.check_suits(model)
