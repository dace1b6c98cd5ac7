"""Built-in models. They use public names alone, so a copy of one is a start for your own."""

from ._counts import PoissonCounts
from ._finite_chain import FiniteChain
from ._growth import NonlinearGrowth
from ._linear_gaussian import LinearGaussian
from ._vector_linear_gaussian import VectorLinearGaussian
from ._volatility import StochasticVolatility, StudentTVolatility

__all__ = [
    "FiniteChain",
    "LinearGaussian",
    "NonlinearGrowth",
    "PoissonCounts",
    "StochasticVolatility",
    "StudentTVolatility",
    "VectorLinearGaussian",
]
