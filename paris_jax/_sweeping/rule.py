"""What an update rule is. A smoother and a rule make an estimator."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int, PyTree

from paris_jax._core.keys import Seed
from paris_jax._filtering.particles import Belief
from paris_jax._modelling.frozen import Frozen
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._smoothing.sums import Extend, Parametrization


class Step(NamedTuple):
    """What a rule knows of the current step. `y` is NaN unless it was `observed`.

    Attributes:
        predicted: The state given the earlier observations.
        link: What a pass backward needs of this step.
        seed: For the rule's own random numbers.
        replayed: Whether the rule has seen this observation before, while it warms up.
    """

    model: StateSpaceModel
    y: PyTree
    u: PyTree
    observed: Bool[Array, ""]
    log_likelihood: Float[Array, ""]
    predicted: Belief
    link: PyTree
    position: Int[Array, ""]
    seed: Seed
    replayed: bool


class Update(NamedTuple):
    """A new estimate. The driver adopts it if it is `due`, `sound` and valid.

    Where `pooled`, `average` takes the place of the driver's own.
    """

    model: StateSpaceModel
    due: Bool[Array, ""]
    sound: Bool[Array, ""] | bool = True
    average: StateSpaceModel | None = None
    pooled: Bool[Array, ""] | bool = False


class Rule(eqx.Module):
    """Says what the smoother adds up, and what to do with each increment of the smoothed sum.

    Particles carry only their deviations from the smoothed sum, which stay small. The sum
    itself, if the rule needs it, is in the rule's `memory`.
    """

    frozen: Frozen | None = eqx.field(static=True)  # None: nothing is estimated
    adds_up: ClassVar[bool] = True
    is_score: ClassVar[bool] = False

    @abc.abstractmethod
    def blank(self, step: Step, x: PyTree) -> tuple[PyTree, PyTree]:
        """The first memory, and zeros shaped like one particle's sum. `x` is some state."""

    @abc.abstractmethod
    def extension(self, memory: PyTree, step: Step) -> Extend | None:
        """How a particle's deviation follows from its predecessor's."""

    @abc.abstractmethod
    def absorb(self, memory: PyTree, step: Step, increment: PyTree) -> tuple[PyTree, Update | None]:
        """Take in the change of the smoothed sum."""

    def accepts(self, memory: PyTree) -> bool:
        """Whether it can go on from a state with this memory."""
        return memory is None

    @property
    def may_stop(self) -> bool:
        """Whether its moves can die out at the maximum while they still point one way."""
        return False

    @property
    def drift_allowance(self) -> float:
        """For `Drift.is_settled`. An estimate that has arrived wanders less than a random walk."""
        return 2.0

    def opening(self, memory: PyTree, step: Step) -> Callable[[PyTree], PyTree] | None:
        """The term of the first state, if the sum has one."""
        return None

    def parametrization(self, memory: PyTree, step: Step) -> Parametrization | None:
        """None unless the sum is the score."""
        return None

    def meets_moving_support(self, memory: PyTree, step: Step, x: PyTree) -> Bool[Array, ""] | bool:
        """Whether the sum is wrong because the support of a law moves with the parameters."""
        return False

    def note(self, memory: PyTree, step: Step) -> PyTree:
        """Keep something of a step that is no sum."""
        return memory

    @property
    def keeps_first_steps(self) -> bool:
        return False

    def wants_replay(self, memory: PyTree) -> Bool[Array, ""] | None:
        """Whether to go over the first steps again when that is due. None means never."""
        return None

    def rewind(self, memory: PyTree) -> PyTree:
        """The memory with which a replay starts."""
        return memory

    def standard_errors(
        self, memory: PyTree, average: StateSpaceModel, passes: Float[Array, ""]
    ) -> StateSpaceModel | None:
        return None

    def conclude(self, memory: PyTree, model: StateSpaceModel) -> tuple[PyTree, Update | None]:
        """What happens at the end of a pass."""
        return memory, None

    def check_length(self, length: int) -> None:
        """Raise if the rule does not suit a run of this many steps."""

    def warn_if_short(self, length: int) -> None:
        """Warn if a run of this many steps makes no update."""


class FilterOnly(Rule):
    """Adds up nothing, and so makes no backward draws."""

    frozen: None = eqx.field(static=True, default=None, kw_only=True)
    adds_up: ClassVar[bool] = False

    def blank(self, step: Step, x: PyTree) -> tuple[None, None]:
        return None, None

    def extension(self, memory: None, step: Step) -> None:
        return None

    def absorb(self, memory: None, step: Step, increment: None) -> tuple[None, None]:
        return None, None
