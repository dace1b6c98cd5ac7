"""Built-in models. They use public names alone, so a copy of one is a start for your own."""

from ._counts import PoissonCounts
from ._epidemic import SIR
from ._finite_chain import FiniteChain
from ._growth import NonlinearGrowth
from ._linear_gaussian import LinearGaussian
from ._structural import Autoregression, Regression, Seasonal, Structural, Trend
from ._vector_linear_gaussian import VectorLinearGaussian
from ._volatility import LeverageVolatility, StochasticVolatility, StudentTVolatility

__all__ = [
    "SIR",
    "Autoregression",
    "FiniteChain",
    "LeverageVolatility",
    "LinearGaussian",
    "NonlinearGrowth",
    "PoissonCounts",
    "Regression",
    "Seasonal",
    "StochasticVolatility",
    "Structural",
    "StudentTVolatility",
    "Trend",
    "VectorLinearGaussian",
]
