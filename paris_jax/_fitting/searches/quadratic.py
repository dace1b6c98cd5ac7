"""A quadratic through noisy log-likelihoods, by weighted least squares."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from paris_jax._fitting.maximum import Axes, Point

# In standard errors: the two distances at which points are placed, and the longest move.
_RADII, _LONGEST_MOVE = (1.0, 2.2), 2.0
# The nats by which a likelihood departs from a quadratic, over the cube of the distance.
_MISFIT = 0.03
# In one round, an axis grows or shrinks by this factor at most.
_MOST_CHANGE = 3.0


class Quadratic(NamedTuple):
    """Along `axes` from `centre`, it rises by score · z - curvatures · z² / 2."""

    centre: Point
    axes: Axes
    score: Point
    curvatures: Point
    score_errors: Point
    curvature_errors: Point

    @classmethod
    def through(
        cls,
        points: Float[np.ndarray, "n D"],
        log_likelihoods: np.ndarray,
        centre: Point,
        axes: Axes,
        noise: float,
    ) -> "Quadratic":
        """By least squares, in which points count less the further away or down they are."""
        zs, size = np.linalg.solve(axes, (points - centre).T).T, len(centre)
        rows, columns = np.triu_indices(size)
        design = np.c_[np.ones(len(zs)), zs, zs[:, rows] * zs[:, columns]]
        drops = np.maximum(np.max(log_likelihoods) - 2 * noise - log_likelihoods, 0)
        distances = np.maximum(np.linalg.norm(zs, axis=1), np.sqrt(2 * drops))
        errors = np.hypot(noise, _MISFIT * np.maximum(distances, 1) ** 3)
        solver = np.linalg.pinv(design / errors[:, None])
        found = solver @ ((log_likelihoods - np.max(log_likelihoods)) / errors)
        residuals = (log_likelihoods - np.max(log_likelihoods) - design @ found) / errors
        solver *= max(1, np.sqrt(np.sum(residuals**2) / max(len(zs) - len(found), 1)))

        upper = np.zeros((size, size))
        upper[rows, columns] = found[1 + size :]
        curvatures, turn = np.linalg.eigh(-upper - upper.T)
        of_curvatures = 2 * (turn[rows] * turn[columns]).T @ solver[1 + size :]
        errors = (np.linalg.norm(a, axis=1) for a in (turn.T @ solver[1 : 1 + size], of_curvatures))
        return cls(centre, axes @ turn, found[1 : 1 + size] @ turn, curvatures, *errors)

    @property
    def _trusted(self) -> Point:
        return np.maximum(self.curvatures, np.maximum(self.curvature_errors, _MOST_CHANGE**-2))

    def maximum(self) -> Point:
        move = self.score / self._trusted
        return self.centre + self.axes @ move / max(1, np.linalg.norm(move) / _LONGEST_MOVE)

    def gain(self) -> float:
        """The nats from the centre to the maximum."""
        return float(np.sum(self.score**2 / self._trusted) / 2)

    def error(self) -> float:
        """The nats by which the maximum is expected to miss."""
        return float(np.sum(self.score_errors**2 / self._trusted) / 2)

    def unit_axes(self) -> Axes:
        """Nearer to one standard error each."""
        return self.axes / np.sqrt(np.minimum(self._trusted, _MOST_CHANGE**2))


def design(rng: np.random.Generator, centre: Point, axes: Axes) -> Float[np.ndarray, "n D"]:
    """Opposite pairs along random right angles: about twice as many as a quadratic has terms."""
    size = len(centre)
    radii = np.resize(_RADII, max(4, size // 2 + 2, -(-8 // size)))
    frames = [np.linalg.qr(rng.normal(size=(size, size))).Q * radius for radius in radii]
    offsets = np.concatenate(frames) @ axes.T
    return centre + np.concatenate([offsets, -offsets])
