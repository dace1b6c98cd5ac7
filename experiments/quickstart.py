"""Fit stochastic volatility to the S&P 500 in one pass, with `fit` beside it, and plot both."""

import jax
import numpy as np
from arch.data import sp500
from common import Experiment, as_array, panels

import paris_jax as pj

experiment = Experiment("quickstart", __doc__)

prices = sp500.load()["Adj Close"]
returns = 100 * np.log(prices).diff().dropna()
returns -= returns.mean()

guess = pj.models.StochasticVolatility(phi=0.5, sigma2=0.64, beta2=1.0)
print(f"One pass over {len(returns):,} daily returns...")
result = pj.recursive_ml(guess).run(jax.random.key(0), returns)
print(result)
print("\nThe maximum, in as many passes as it takes...")
print(fit := pj.fit(jax.random.key(0), guess, returns))
model = result.averaged

log_variances = pj.sample_paths(jax.random.key(1), model, returns, num_paths=200)
volatilities = np.sqrt(model.beta2 * np.exp(log_variances))

figure, axes = panels(4, 1, width=9, height=2.1)
for ax, field in zip(axes, ("phi", "sigma2", "beta2"), strict=False):
    pj.plot.trace(result, field, ax=ax, truth=getattr(fit.model, field))
axes[0].set(title="The estimate during one pass, its 95% interval, and the maximum (dashed)")
pj.plot.band(volatilities, ax=axes[3], data=returns.abs(), times=returns.index)
axes[3].set(ylabel="% a day", title="Smoothed volatility and its 90% band, over absolute returns")
experiment.save({"averaged": as_array(model), "fit": as_array(fit.model)}, figure)
