"""Linear Gaussian models with a vector state and one observed coordinate."""

import numpy as np


def log_likelihood(ys, A, Q, c, r, P) -> float:
    """x_0 ~ N(0, P), x' ~ N(A x, Q) and y ~ N(c · x, r)."""
    mean, total = np.zeros(len(A)), 0.0
    for y in np.asarray(ys, float):
        variance, error = c @ P @ c + r, y - c @ mean
        gain = P @ c / variance
        total -= (np.log(2 * np.pi * variance) + error**2 / variance) / 2
        mean, P = A @ (mean + gain * error), A @ (P - variance * np.outer(gain, gain)) @ A.T + Q
    return total
