"""Where the nodes of a quadrature go."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from paris_jax._fitting.likelihoods.trapezoid import Integral

# In nats: the errors from the ends and from the spacing that will do, and those that a new grid
# aims at, so that it serves the next few points too.
_ALLOWED, _AIM = 1e-3, 1e-5
# The share of its width that a new grid adds on each side.
_MARGIN = 0.08
# A grid that can shrink to this share does so before it takes more nodes, as it saw too little.
_ZOOM = 0.6
# About as much lies beyond an end as in this share of the width before it.
_RIM = 0.025


class EvenNodes(NamedTuple):
    low: float
    high: float
    size: int

    @property
    def nodes(self) -> Float[np.ndarray, " M"]:
        return np.linspace(*self)

    @property
    def spacing(self) -> float:
        return (self.high - self.low) / (self.size - 1)

    def stretched(self, factor: float) -> "EvenNodes":
        extra = (factor - 1) * (self.high - self.low) / 2
        return EvenNodes(self.low - extra, self.high + extra, self.size)

    def suffices(self, integral: Integral) -> bool:
        errors = *_beyond_ends(integral), integral.jumps, _aliasing(integral.curvatures)
        return bool(sum(errors) < _ALLOWED)

    def refitted(self, integral: Integral, sizes: list[int]) -> "EvenNodes | None":
        """A better grid with one of these sizes, or None if the largest is too small."""
        width, visited = self.high - self.low, self.nodes[integral.visits > _AIM]
        low, high = visited[0] - self.spacing, visited[-1] + self.spacing
        cut = _beyond_ends(integral) > _ALLOWED / 4
        if cut.any():
            # An end that holds much hides more, and one that holds little is nearly far enough.
            reach = np.where(integral.visits[[0, -1]] > 1, width, 2 * _MARGIN * width) * cut
            return EvenNodes(low - reach[0], high + reach[1], self.size)
        tight = EvenNodes(low, high, self.size).stretched(1 + 2 * _MARGIN)
        if tight.high - tight.low < _ZOOM * width:
            return tight
        for size in sizes:
            for aim, grid in ((_AIM, tight), (_ALLOWED / 3, EvenNodes(low, high, size))):
                finer = grid._replace(size=size)
                if _aliasing(integral.curvatures * (finer.spacing / self.spacing) ** 2) < aim:
                    return finer
        return None


def _beyond_ends(integral: Integral) -> Float[np.ndarray, "2"]:
    count = max(int(_RIM * len(integral.visits)), 1)
    return np.array([integral.visits[:count].sum(), integral.visits[-count:].sum()])


def _aliasing(curvatures: Float[np.ndarray, " steps"]) -> float:
    """The trapezoid rule's error on Gaussian curves, by Poisson's summation formula."""
    return float(np.sum(2 * np.exp(-2 * np.pi**2 / np.maximum(curvatures, np.finfo(float).eps))))
