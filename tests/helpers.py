"""Models, data and comparisons that several test files share."""

import ast
import re
from pathlib import Path

import hypothesis
import jax
import numpy as np

import paris_jax as pj

ROOT = Path(__file__).parents[1]
KEY = jax.random.key(0)
LG = pj.models.LinearGaussian(0.8, 0.16, 0.81)
SV = pj.models.StochasticVolatility(0.8, 0.1, 1.0)
MATRICES = (
    [[0.7, 0.2], [-0.1, 0.5]],
    [[0.5, 0.1], [0.1, 0.4]],
    [[1, 0.3], [0.2, 1]],
    [[0.6, 0.25], [0.25, 0.5]],
)
VECTOR = pj.models.VectorLinearGaussian(*MATRICES)
CHAIN = pj.models.FiniteChain([[0.9, 0.1], [0.3, 0.7]], [0, 2], [1, 0.5])
UNEVEN = np.array([0, 300, 1, 0, 40, 2, 500, 0, 9, 100, 3, 0]) / 955


def with_methods(base=pj.models.LinearGaussian, **methods):
    return type("Variant", (base,), methods)(0.8, 0.16, 0.81)


def emitting(law):
    return with_methods(emission=lambda self, x, u: law(x))


def moving(law):
    return with_methods(transition=lambda self, x, u: law(x))


def series(model, length, gaps=(), **options):
    ys = np.array(pj.simulate(jax.random.key(7), model, length, **options)[1], np.float32)
    ys[list(gaps)] = np.nan
    return ys


def changed(ys, index, value):
    ys = ys.copy()
    ys[index] = value
    return ys


def seeded(num_examples):
    return hypothesis.settings(
        derandomize=True, deadline=None, max_examples=num_examples, database=None
    )


def manual_code(page):
    return re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL)


def from_manual(page, name):
    """A class or function of the manual, with only the imports of its page."""
    statements, names = ast.parse("\n".join(manual_code(page))).body, {"__name__": "manual"}
    kinds = ast.Import | ast.ImportFrom | ast.ClassDef | ast.FunctionDef
    exec(ast.unparse([s for s in statements if isinstance(s, kinds)]), names)
    return names[name]


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(float)


def over_keys(function, num_runs=32):
    return jax.jit(jax.vmap(function))(jax.random.split(KEY, num_runs))


def assert_unbiased(runs, exact):
    """The mean over the first axis is within 4.5 standard errors, and rounding, of `exact`."""
    runs = np.asarray(runs, float)
    allowed = 4.5 * runs.std(axis=0, ddof=1) / np.sqrt(len(runs)) + 1e-5 * (1 + np.abs(exact))
    assert np.all(np.abs(runs.mean(axis=0) - exact) <= allowed), (runs.mean(axis=0), exact, allowed)


def assert_identical(first, second):
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b)
