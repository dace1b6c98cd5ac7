"""The extended Kalman filter as a textbook gives it, which is exact for a linear model."""

import numpy as np
from scipy import stats


def extended_kalman(ys, mean, covariance, move, look, residual=lambda error: error):
    """The log-likelihood. `move(mean, t)` and `look(mean, t)` give a value, a slope and a noise."""
    mean, covariance, total = np.array(mean, float, ndmin=1), np.array(covariance, ndmin=2), 0.0
    for t, y in enumerate(np.reshape(ys, (len(ys), -1))):
        if t > 0:
            mean, slope, noise = move(mean, t)
            mean, slope = np.atleast_1d(mean), np.atleast_2d(slope)
            covariance = slope @ covariance @ slope.T + noise
        if np.isnan(y).all():
            continue
        expected, slope, noise = look(mean, t)
        slope, error = np.atleast_2d(slope), residual(y - expected)
        spread = slope @ covariance @ slope.T + noise
        gain = covariance @ slope.T @ np.linalg.inv(spread)
        total += stats.multivariate_normal.logpdf(error, cov=spread)
        mean, covariance = mean + gain @ error, covariance - gain @ slope @ covariance
    return total
