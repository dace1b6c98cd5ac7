"""Volatility with leverage, on a grid."""

import numpy as np

from exact import grid


def chain(parameters, ys, size=121) -> grid.Chain:
    phi, sigma2, beta2, rho = map(float, parameters)
    plain = grid.volatility((phi, sigma2, beta2), ys, size)
    x = plain.states

    def move(t):
        if np.isnan(ys[t - 1]):
            return plain.transition
        shocks = np.clip(ys[t - 1] / np.sqrt(beta2 * np.exp(x)), -12, 12)
        means = np.clip(phi * x + rho * np.sqrt(sigma2) * shocks, x[0], x[-1])
        return grid.gaussian_rows(x, means, sigma2 * (1 - rho**2))

    return plain._replace(transition=move)
