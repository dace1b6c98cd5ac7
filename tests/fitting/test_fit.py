"""`fit`, against exact maxima."""

import numpy as np
import pytest
from exact import cases, grid
from helpers import KEY, flat, series
from scipy import stats
from statsmodels.tsa.statespace.sarimax import SARIMAX

import paris_jax as pj


class Disguised(pj.models.LinearGaussian):
    """The clip never acts, but it keeps `fit` from the Kalman filter."""

    def emission(self, x, u):
        return super().emission(x.clip(-1e9, 1e9), u)


START = Disguised(0.4, 0.5, 1.0)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "method"), [(4000, "particles"), (None, "quadrature")])
def test_fit_matches_statsmodels_on_two_series(size, method):
    ys = series(pj.models.LinearGaussian(0.8, 1, 1), 400, gaps=[5])
    # Across so long a gap the two parts are independent.
    joined = np.concatenate([ys[:250], np.full(100, np.nan), ys[250:]]).astype(float)
    exact = SARIMAX(joined, order=(1, 0, 0), measurement_error=True).fit(
        disp=False, cov_type="approx"
    )
    fitted = pj.fit(KEY, START, [ys[:250], ys[250:]], num_particles=size, progress=False)
    best, errors = exact.params[[0, 2, 1]], exact.bse[[0, 2, 1]]
    assert fitted.converged and method in str(fitted)
    assert np.all(np.abs(flat(fitted.model) - best) < 0.25 * errors)
    np.testing.assert_allclose(flat(fitted.standard_errors), errors, rtol=0.2)
    assert fitted.log_likelihood == pytest.approx(exact.llf, abs=0.25)
    assert f"AIC {6 - 2 * fitted.log_likelihood:.1f}" in str(fitted)
    assert fitted.num_observations == 399
    assert fitted.bic == pytest.approx(3 * np.log(399) - 2 * exact.llf, abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("smoother", [pj.PaRIS(1000, proposal="auxiliary"), None])
def test_fit_reports_a_flat_direction(smoother):
    model = pj.models.VectorLinearGaussian([[0.8]], [[1]], [[1]], [[1]])
    with pytest.warns(pj.StatusWarning, match="flat"):
        fitted = pj.fit(KEY, model, series(model, 300), smoother=smoother, progress=False)
    assert fitted.flat == ("Q", "C") and not fitted.converged


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "options", "method"),
    [
        (lambda: cases.counts((11, 0.5, 0.1)), {}, "quadrature"),
        (lambda: cases.counts((2, -0.9, 1e-5)), {}, "quadrature"),
        (lambda: cases.counts((11, -0.5, 0.1)), {"num_particles": 2000}, "particles"),
        (lambda: cases.counts((-7, 0.5, 0.1), series=2), {}, "Laplace"),
        (lambda: cases.panel(200), {}, "quadrature"),
    ],
)
def test_fit_arrives_from_far_off(case, options, method):
    case = case()
    fitted = pj.fit(KEY, case.start, case.ys, progress=False, **options)
    assert fitted.converged and method in fitted.method
    reached = case.log_likelihood_of(fitted.model)
    assert case.maximum() - reached < 0.1
    assert fitted.log_likelihood == pytest.approx(
        reached, abs=0.01 + 4 * fitted.log_likelihood_error
    )


class Tailed(pj.StateSpaceModel):
    """Two independent series, which quadrature cannot take."""

    a: float
    state_var: float = pj.positive()
    obs_var: float = pj.positive()

    def transition(self, x, u):
        return pj.distributions.Normal(self.a * x, self.state_var**0.5)

    def initial(self, u):
        return pj.distributions.Normal(np.zeros(2), 1)

    def emission(self, x, u):
        return pj.distributions.StudentT(2, x, self.obs_var**0.5)


@pytest.mark.slow
def test_laplace_is_refused_for_heavy_tails():
    ys, states = series(Tailed(0.9, 1, 0.25), 100), np.linspace(-12, 12, 300)
    fitted = pj.fit(KEY, Tailed(0.9, 1, 0.25), ys, frozen="a", progress=False)
    a, q, r = flat(fitted.model)
    laws = grid.gaussian_rows(states, 0, 1), grid.gaussian_rows(states, a * states, q)
    exact = sum(
        grid.Chain(states, *laws, stats.t.logpdf(y[:, None], 2, states, r**0.5)).filter()[0]
        for y in ys.T
    )
    assert "particles" in fitted.method
    assert fitted.log_likelihood == pytest.approx(exact, abs=4 * fitted.log_likelihood_error)
