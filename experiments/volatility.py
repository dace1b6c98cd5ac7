"""The paper's stochastic volatility boxplots, with the exact estimate from a grid filter."""

from common import Experiment, as_array
from exact import grid
from paper import VOLATILITY, compare

GRID_SIZE = 81  # points closer than the state noise is wide, which is ample

if __name__ == "__main__":
    truth = as_array(VOLATILITY.truth)
    compare(
        Experiment("volatility", __doc__),
        VOLATILITY,
        lambda ys: grid.volatility_maximum(truth, ys, GRID_SIZE)[0],
    )
