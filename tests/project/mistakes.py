"""Each error message: a call, the wrong argument, the one that the message advises, its words."""

import dataclasses
import functools
import warnings
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from helpers import CHAIN, KEY, LG, VECTOR, changed, emitting, moving, series, with_methods
from jaxtyping import Array, Int

import paris_jax as pj
from paris_jax.distributions import (
    Categorical,
    EulerMultinomial,
    Joint,
    MultivariateNormal,
    Normal,
    Poisson,
    Simulator,
)
from paris_jax.models import LinearGaussian, VectorLinearGaussian

YS, TIMES, SMALL = series(LG, 30), np.arange(30.0), pj.PaRIS(64, backward=pj.Metropolis())
ESTIMATOR = pj.online_em(LG, SMALL, burn_in=10)
DRIVEN = with_methods(emission=lambda self, x, u: Normal(x + (0 if u is None else u.sum() / 99), 1))
EXACT = pj.Exact()
LAGS = [[0.5, 0], [1, 0]]


@dataclasses.dataclass
class Sampler:
    x: float

    def sample(self, key):
        return self.x + jax.random.normal(key)


class Law(Sampler):
    def log_prob(self, y):
        return -((y - self.x) ** 2) / 2


class Invertible(Law):
    def icdf(self, uniform):
        return self.x + jax.scipy.special.ndtri(uniform)


class Unsummed(Sampler):
    def log_prob(self, y):
        return jnp.stack([y, y])


class Bare(pj.StateSpaceModel):
    a: float
    state_var: float = pj.positive()
    obs_var: float = pj.positive()
    initial, transition = LinearGaussian.initial, LinearGaussian.transition
    emission = LinearGaussian.emission


def table_model(annotation, value, **options):
    namespace = {"__annotations__": {"table": annotation}, "table": eqx.field(**options)}
    namespace["emission"] = lambda self, x, u: Normal(jnp.stack([x, -x])[self.table[0]], 1)
    return type("Table", (LinearGaussian,), namespace)(0.8, 0.16, 0.81, value)


def feeding(presample, reads_missing=False):
    namespace = {"presample": presample, "reads_missing": reads_missing}
    namespace["emission"] = lambda self, x, u: Normal(x + jnp.nansum(u.past) / 9, 1)
    return type("Feeding", (LinearGaussian, pj.FeedbackModel), namespace)(0.8, 0.16, 0.81)


def run(ys=YS, key=KEY, **options):
    return ESTIMATOR.run(key, ys, **options)


def em(model=LG, smoother=SMALL, **options):
    return pj.online_em(model, smoother, **{"burn_in": 10, **options}).run(KEY, YS)


def ml(model=LG, **options):
    return pj.recursive_ml(model, SMALL, burn_in=10, **options).run(KEY, YS)


def smooth(model=LG, smoother=SMALL):
    return pj.smooth(KEY, model, YS, lambda a, b, y, u: b, smoother)


def filtered(model, ys=YS, **options):
    return pj.filter(KEY, model, ys, **options)


def fit(ys, model=LG, frozen=("a", "obs_var"), **options):
    return pj.fit(KEY, model, ys, frozen=frozen, progress=False, **options)


def flat_fit():
    with warnings.catch_warnings(action="ignore"):
        return fit(YS, emitting(lambda x: Normal(x, 1)), frozen="a")


def stream(chunks, estimator=ESTIMATOR, **options):
    return pj.stream(estimator, KEY, chunks, progress=False, **options)


def driven():
    return pj.online_em(DRIVEN, SMALL, burn_in=10)


def state(u=None):
    return (ESTIMATOR if u is None else driven()).init(KEY, 0.0, u)


def saved(name="run.npz", spoil=lambda path: None):
    pj.save(name, state())
    spoil(Path(name))
    return name


def kernel(draw):
    return pj.PaRIS(64, backward=type("Kernel", (pj.BackwardKernel,), {"draw": draw})())


def chain_step(law, candidates):
    return law.ancestors[None] + 0 * law.log_densities(candidates).astype(int)


def diffusion(drift=lambda x, t: -x, spread=lambda x, t: 1, duration=1.0, steps=5):
    return pj.distributions.Diffusion(np.ones(2), drift, spread, duration, steps).sample(KEY)


def counts(dtype):
    return pj.simulate(KEY, emitting(lambda x: Poisson(5e9 * jnp.exp(x / 100), dtype=dtype)), 3)


def lagged(noise):
    return VectorLinearGaussian(LAGS, np.diag([1, noise]), [[1, 0]], [[1]])


@functools.cache
def several():
    return pj.replicate(ESTIMATOR.run, KEY, YS, 3)


def pair(ys):
    return filtered(emitting(lambda x: Joint((Normal(x, 1), Normal(x, 2)))), ys)


def fixed_m_step(self, statistics):
    return LinearGaussian.maximize(self, statistics)


def method(maximize):
    return type("Method", (pj.FitMethod,), {"maximize": staticmethod(maximize)})()


def at_the_maximum(problem, information=((1.0,),)):
    return problem.maximum(problem.start, 0, [0], information, "none")


def rule(update, first=0.0):
    methods = {"init": lambda *_: first, "term": lambda self, memory, step, x_prev, x: x}
    methods["update"] = lambda self, memory, step, increment: update(memory, step.model)
    return type("Own", (pj.Rule,), methods)()


def own(rule):
    return pj.online_estimator(LG, rule, EXACT).run(KEY, YS)


def predicting(kind):
    predict = {"predict": lambda self, step: kind(jnp.linspace(-2, 2, 9), jnp.full(9, -np.log(9)))}
    return type("Own", (pj.Smoother,), predict | {"deterministic": True})()


PANEL = np.stack([series(VECTOR, 20), -series(VECTOR, 20)])
COMPLEX = YS + 1j * YS[::-1]
SEEN_TWICE = emitting(lambda x: Normal(jnp.stack([x, x]), 1))

# fmt: off
MISTAKES = [
    # Data
    (run, [], YS, "`ys` is empty"),
    (run, ["a"] * 30, [None, *YS[1:]], "`ys` cannot be read"),
    (run, changed(YS, 4, np.inf), changed(YS, 4, np.nan), "`ys` is infinite.*index 4"),
    (lambda f: f(lambda ys: pj.predict(KEY, LG, ys))(np.stack([YS, -YS])), lambda f: f, jax.vmap, "`ys` has shape.*vmap"),
    (fit, pd.DataFrame(PANEL[0]), list(PANEL[0].T), "as a list"),
    (lambda us: fit([YS, -YS], DRIVEN, inputs=[TIMES, us]), np.c_[TIMES, TIMES], TIMES, "same columns"),
    (lambda ys: filtered(SEEN_TWICE, ys), COMPLEX, np.c_[COMPLEX.real, COMPLEX.imag], "complex"),
    (pair, [YS, YS], (YS, YS), "Arrange it as"),
    (pair, (YS, YS[:-1]), (YS, np.r_[YS[:-1], np.nan]), "Pad them"),
    (lambda y: ESTIMATOR.step(state(), y), [1, 2], 1, "one observation"),
    (lambda y: ESTIMATOR.step(state(), y), np.inf, np.nan, "`y` is infinite"),
    (lambda us: driven().run(KEY, YS, inputs=us), 1.0, TIMES, "one row for each step"),
    (lambda us: driven().run(KEY, YS, inputs=us), TIMES[1:], TIMES, "`inputs` has 29 rows"),
    (lambda us: driven().run(KEY, YS, inputs=us), changed(TIMES, 3, np.nan), TIMES, "index 3.*is missing"),
    (lambda us: run(inputs=us), TIMES, None, "leave `inputs` out"),
    (lambda u: driven().step(state(0.0), 1, u), [1, 2], 1, "one shape"),
    (lambda u: driven().step(state(u), 1, 0.5), 0, 0.0, "Begin it with floats"),
    (lambda us: fit([YS, -YS], DRIVEN, inputs=us), TIMES, [TIMES, TIMES], "one entry each"),
    # Arguments
    (lambda key: run(key=key), 0, jax.random.key(0), "`key`"),
    (lambda names: jax.jit(ESTIMATOR.run, static_argnames=names)(KEY, YS, passes=2), (), "passes", "static_argnames"),
    (pj.PaRIS, 1e3, 1000, "Pass an int"),
    (pj.PaRIS, 10**9, 2**22, "`num_particles`"),
    (lambda k: jax.eval_shape(lambda: pj.online_em(LG, record_every=k).run(KEY, YS, passes=7 * 10**7)), 1, 100, "`record_every`"),
    (lambda name: filtered(LG, resampling=name), "sistematic", "systematic", "Did you mean"),
    (lambda f: filtered(LG, resampling=f), lambda w: w, lambda key, w: jax.random.choice(key, len(w), w.shape, p=w), "Wrap it"),
    (lambda share: filtered(LG, ess_threshold=share), 250, 0.5, "`ess_threshold`"),
    (lambda name: filtered(Bare(0.8, 1, 1), proposal=name), "guided", "bootstrap", "`proposal`"),
    (lambda s: em(smoother=s), 64, pj.PaRIS(64), "`smoother`"),
    (lambda k: smooth(smoother=pj.PaRIS(64, backward=k)), "metropolis", pj.Metropolis(), "`backward`"),
    (lambda f: smooth(smoother=kernel(f)), lambda _, key, law, n: law.ancestors, lambda _, key, law, n: law.ancestors[None], "integer array"),
    (lambda f: smooth(smoother=kernel(lambda _, key, law, n: chain_step(law, f(law)))), lambda law: law.targets, lambda law: law.ancestors, "`candidates`"),
    (lambda f: pj.smooth(KEY, LG, YS, f, SMALL), None, lambda a, b, y, u: b, "`functional`"),
    (lambda size: em(step_size=size), 1.5, 0.5, "`step_size` is 1.5"),
    (lambda size: em(step_size=size), lambda t: t / 5, lambda t: 1 / t, "at step"),
    (lambda size: em(step_size=size), "slow", 0.5, "Give a number"),
    (pj.power_decay, -0.6, 0.6, "`exponent`"),
    (lambda o: ml(optimizer=o), optax.adam, optax.adam(1e-3), "`optimizer` is"),
    (lambda size: ml(optimizer=optax.adam(1e-3), step_size=size), 0.1, None, "own learning rate"),
    (lambda names: em(frozen=names), ["var"], ["obs_var"], "`frozen`.*'a', 'state_var', 'obs_var'"),
    (lambda names: em(frozen=names), None, (), "tuple of names"),
    (lambda names: ml(CHAIN, frozen=names), "means[2]", "means[1]", "inside that shape"),
    (lambda names: ml(CHAIN, frozen=names), "means[:]", "means[1]", "whole-number index"),
    (lambda names: ml(frozen=names), ("a", "state_var", "obs_var"), ("a", "obs_var"), "Free at least"),
    (lambda noise: ml(lagged(noise), frozen=("A", "C")), 0, 0.5, "Start it inside"),
    (lambda name: ml(on_change=name), "reset", "restart", "`on_change` has no option"),
    (lambda fast: em(on_change="restart", accelerate=fast), False, True, "needs accelerate=True"),
    (lambda size: ml(prior=lambda m: -m.a**2, **size), {"step_size": 0.1}, {}, "Leave `step_size`"),
    (lambda size: em(accelerate=True, **size), {"step_size": 0.1}, {}, "Leave `step_size` out"),
    (lambda f: filtered(LG, function=f), "exp", jnp.exp, "`function`"),
    (lambda levels: filtered(LG, quantiles=levels), (5, 95), (0.05, 0.95), "`quantiles`"),
    (pj.plot.residuals, PANEL[0], PANEL[0][:, 0], "one scalar series"),
    (lambda starts: fit(YS, starts), [], [LG], "`model` is empty"),
    (lambda n: fit(YS, max_sweeps=n), 0, 500, "`max_sweeps`"),
    (lambda name: fit(YS).profile(name, [0.3]), "a", "state_var", "`name` has no option"),
    (lambda values: fit(YS).profile("state_var", values), [-1], [0.3], "inside its range"),
    (lambda values: flat_fit().profile("obs_var", values), None, [0.3], "Give `values`"),
    (lambda f: pj.plot.profile(f(fit(YS))), lambda a: a, lambda a: a.profile("state_var", [0.3]), r"\.profile\(name\)"),
    (lambda n: fit(YS, smoother=EXACT, num_particles=n), 500, None, "Leave one of them out"),
    (lambda size: filtered(LG, smoother=EXACT, **size), {"num_particles": 9}, {}, "Leave `num_particles` out"),
    (lambda name: filtered(moving(Law), proposal=name), "automatic", "bootstrap", "Gaussian transition.*Law"),
    (lambda s: filtered(emitting(Law), smoother=s), EXACT, SMALL, "is neither.*PaRIS"),
    (lambda s: filtered(LG, smoother=s, function=jnp.exp), EXACT, SMALL, "only a linear `function`"),
    (lambda s: pj.smooth(KEY, LG, YS, lambda a, b, y, u: a * b**2, s), EXACT, SMALL, "at most quadratic"),
    (lambda name: fit(YS, method=name), "exakt", "exact", "`method` has no option"),
    (lambda name: fit(YS, emitting(Law), method=name), "exact", None, "neither finite nor linear Gaussian.*Leave `method` out"),
    (lambda name: fit(YS, CHAIN, ("transition_matrix", "variances"), method=name), "quadrature", None, "not one real number"),
    (lambda n: fit(YS, method="exact", num_particles=n), 500, None, "no use for this `num_particles`"),
    (lambda f: fit(YS, method=method(f)), lambda p: p.start, at_the_maximum, "Return problem.maximum"),
    (lambda f: fit(YS, method=method(f)), lambda p: at_the_maximum(p, [1.0]), at_the_maximum, "`information` is"),
    (lambda f: fit(YS, method=method(f)), lambda p: at_the_maximum(p, [[-1.0]]), at_the_maximum, "minus the Hessian"),
    (lambda size: pj.unconstrain(LG)[1](np.zeros(size)), 2, 3, "`vector` has shape"),
    (lambda r: pj.online_estimator(LG, r), pj.Rule, rule(lambda m, model: (m, None)), "`rule` is"),
    (lambda f: own(rule(f)), lambda m, model: (m, model), lambda m, model: (m, pj.Update(model)), "must return"),
    (lambda f: own(rule(f)), lambda m, model: (m[None], None), lambda m, model: (m, None), "same shapes"),
    (lambda f: own(rule(f)), lambda m, model: (m, pj.Update(m)), lambda m, model: (m, pj.Update(model)), "no model like"),
    (lambda first: own(rule(lambda m, model: (m + 0.5, None), first)), 0, 0.0, "Use floats in `init`"),
    (lambda s: filtered(LG, smoother=s), pj.Smoother(), predicting(pj.Particles), "lacks predict"),
    (lambda kind: filtered(LG, smoother=predicting(kind)), lambda *both: both, pj.Particles, "Return pj.Particles"),
    # States, streams and files
    (lambda f: ESTIMATOR.resume(f(run()), YS), lambda r: r, lambda r: r.state, "`state` is Result"),
    (lambda f: f(lambda s: ESTIMATOR.resume(s, YS))(several().state), lambda f: f, jax.vmap, "several runs"),
    (lambda s: pj.online_em(LG, s).resume(state(), YS), pj.PaRIS(65), SMALL, "same `num_particles`"),
    (lambda s: pj.online_em(LG, s).resume(state(), YS), EXACT, SMALL, "holds the filter Particles"),
    (lambda s: pj.online_filter(LG, smoother=s).resume(filtered(LG, smoother=EXACT).state, YS), SMALL, EXACT, "the same smoother"),
    (lambda method: method(LG, SMALL).resume(state(), YS), pj.recursive_ml, pj.online_em, "same method"),
    (lambda f: pj.replicate(f, KEY, YS, 3), ESTIMATOR, ESTIMATOR.run, "`run`"),
    (lambda e: stream([YS], e), ESTIMATOR.run, ESTIMATOR, "`estimator`"),
    (stream, YS, [YS], r"pass \[ys\]"),
    (stream, [], [YS], "`chunks` is empty"),
    (lambda us: stream([YS, YS], driven(), inputs=us), [TIMES], [TIMES, TIMES], "one piece"),
    (lambda make: (make(Path("new")), saved("new/run.npz")), str, Path.mkdir, "Create it"),
    (saved, ".", "run.npz", "name of a file"),
    (lambda f: pj.save("run.npz", f(run())), lambda r: r, lambda r: r.state, "`state` is Result"),
    (lambda f: f(lambda s: pj.save("run.npz", s))(state()), jax.jit, lambda f: f, "outside jax.jit"),
    (lambda f: pj.load(f("run.npz"), like=state()), str, saved, "not a file"),
    (lambda f: pj.load(saved(spoil=f), like=state()), lambda p: p.write_text("x"), str, "intact file"),
    (lambda u: pj.load(saved(), like=state(u)), 1.0, None, "Build `like`"),
    # Models and laws
    (filtered, LinearGaussian, LG, "an instance"),
    (lambda v: LinearGaussian(0.5, v, 1), -1, 1, "`state_var`.*positive"),
    (lambda ends: pj.bounded(*ends), (1, 0), (0, 1), "low < high"),
    (lambda C: VectorLinearGaussian(LAGS, np.eye(2), C, [[1]]), [1, 0], [[1, 0]], "`C` has shape"),
    (lambda B: VectorLinearGaussian([[0.5]], [[1]], [[1]], [[1]], B), [[1], [1]], [[1, 1]], "`B` has shape"),
    (lambda us: filtered(VectorLinearGaussian([[0.5]], [[1]], [[1]], [[1]], D=[[0.1]]), inputs=us), None, TIMES, "one column for each"),
    (lambda turn: pj.distributions.Wrapped(Normal(0, 1), turn), -1.0, 360, "`period`"),
    (lambda means: pj.models.FiniteChain(np.eye(2), means, [1, 1]), [0], [0, 1], "the shapes"),
    (lambda us: pj.simulate(KEY, pj.models.NonlinearGrowth(), 30, inputs=us), None, jnp.arange(30), "needs the time"),
    (lambda us: pj.simulate(KEY, pj.models.PoissonCounts([0, 0], 0.5, 1), 30, inputs=us), TIMES, np.c_[YS, YS], "one column"),
    (lambda kind: filtered(table_model(kind, np.array([0]))), Array, Int[Array, "1"], "annotated as"),
    (lambda given: table_model(tuple, given[0], static=given[1]), (np.array(["a"]), False), (("a",), True), "static=True"),
    (lambda law: filtered(emitting(law)), lambda x: x, Law, "Return a distribution"),
    (lambda law: filtered(emitting(law)), Unsummed, Law, "log_prob of `emission`"),
    (lambda law: filtered(moving(law)), lambda x: Normal(x[None], 1), Law, "one shape and type"),
    (lambda k: smooth(moving(Law), pj.PaRIS(64, backward=k)), pj.AcceptReject(), pj.Metropolis(), "needs a bound"),
    (lambda s: smooth(moving(Sampler), s), pj.FFBSm(64), pj.Forgetful(64), "no log_prob.*Forgetful"),
    (lambda s: smooth(lagged(0), s), pj.FFBSm(64), pj.Forgetful(64), "no density.*Forgetful"),
    (lambda s: pj.sample_paths(KEY, lagged(0), YS, 3, smoother=s), SMALL, pj.PathSpace(64), "no density.*PathSpace"),
    (lambda f: f(moving(lambda x: Sampler(jnp.floor(x)))), ml, em, "no score.*online_em"),
    (lambda f: ml(moving(lambda x: Sampler(f(x)))), lambda x: x * (x > 0), lambda x: jnp.maximum(x, 0), "jnp.maximum"),
    (lambda s: jax.grad(pj.log_likelihood, 1)(KEY, moving(Sampler), YS, s), pj.FFBSm(64), pj.Forgetful(64), "Forgetful"),
    (lambda time: diffusion(duration=time), -1.0, 1.0, "`duration`.*0 or more"),
    (lambda time: diffusion(duration=time), np.ones(2), 1.0, "`duration`.*one number"),
    (lambda count: diffusion(steps=count), 0, 5, "`steps`"),
    (lambda f: diffusion(spread=f), 0.3, lambda x, t: 0.3, "`spread` is not a function"),
    (lambda size: diffusion(drift=lambda x, t: np.ones(size)), 3, 2, "`drift` gave the shape"),
    (lambda rate: EulerMultinomial(5, [1.0, rate], 0.1), -1.0, 0.0, "`rates`.*0 or more"),
    (lambda rates: EulerMultinomial(5, rates, 0.1), 1.0, [1.0], "`rates` is one number"),
    (lambda size: EulerMultinomial(size, [1.0], 0.1), 2.5, 2.0, "`size`.*whole number"),
    (lambda dt: pj.distributions.GammaNoise(0.1, dt), -0.1, 0.1, "`dt`"),
    (lambda sizes: pj.IteratedFiltering(step_sizes=sizes), {"a": 0}, {"a": 0.02}, "`step_sizes`.*`frozen`"),
    (lambda share: pj.IteratedFiltering(cooling=share), 50, 0.5, "`cooling`"),
    (lambda name: fit([YS, YS], per_unit=name), "state", "state_var", "`per_unit`"),
    (lambda name: fit([YS, YS], per_unit="state_var", method=name), "laplace", None, "cannot fit `per_unit`"),
    (lambda steps: pj.Forgetful(memory=steps), 0.95, 20, "`memory`"),
    (lambda law: filtered(emitting(lambda x: Joint((Normal(x, 1), law(x)))), (YS, YS)), lambda x: x, Law, "such as Deterministic"),
    (Simulator, 1.0, lambda key: 1.0, "function of a key"),
    (lambda law: filtered(emitting(law)), Sampler, Law, "`emission`.*log_prob"),
    (lambda size: pj.models.SIR(2, 1, 0.5, 0.5, population=size), 1e4, 10_000, "`population`"),
    (lambda rows: filtered(feeding(lambda m: rows)), 0.0, [0.0], "`presample` has no rows"),
    (lambda rows: filtered(feeding(lambda m: rows)), [[0.0, 0.0]], [0.0, 0.0], "A row of `presample`"),
    (lambda f: filtered(feeding(f)), lambda m: m.a[None], lambda m: [0.0], "depends on the parameters"),
    (lambda copes: filtered(feeding(lambda m: [0.0], copes), changed(YS, 3, np.nan)), False, True, "reads_missing = True"),
    (lambda m: em(with_methods(Bare, **m)), {"statistics": LinearGaussian.statistics}, {}, "half an M-step"),
    (lambda f: em(with_methods(maximize=f), frozen="a"), fixed_m_step, LinearGaussian.maximize, "Define maximize"),
    (lambda f: em(with_methods(maximize=f)), lambda self, s: 1.0, fixed_m_step, "Return a model"),
    (lambda a: em(with_methods(maximize=lambda self, s: type(self)(a, 1, 1))), [0.5], 0.5, "Keep its shape"),
    (counts, int, float, r"dtype=float"),
    (lambda dtype: Poisson(5e9, dtype=dtype).sample(KEY), int, float, "dtype=float"),
    (lambda dtype: Poisson(1, dtype=dtype), np.int8, int, "int or float"),
    (lambda logits: Categorical([1, 1], logits=logits), [0, 0], None, "exactly one"),
    (lambda loc: MultivariateNormal(loc, np.eye(2)), 0, [0, 0], "the shapes"),
    (lambda f: f(Normal(0, 1).log_prob)(YS), lambda f: f, jax.vmap, "`x` has shape"),
    (lambda flag: pj.PaRIS(quasi_random=flag), "yes", True, "`quasi_random` is 'yes'"),
    (lambda flag: pj.filter(KEY, moving(Law), YS, smoother=pj.PaRIS(quasi_random=flag)), True, False, "`transition` returns a Law of mistakes, which has none. Leave `quasi_random` out"),
    (lambda law: pj.filter(KEY, moving(law), YS, smoother=pj.PaRIS(quasi_random=True)), Law, Invertible, r"icdf\(uniform\)"),
    # Transformations
    (lambda smoother: jax.jit(lambda ys: fit(ys, smoother=smoother))(YS), None, EXACT, "needs a deterministic `smoother`"),
    (lambda n: jax.jit(lambda ys: fit(ys, smoother=EXACT, max_sweeps=n))(YS), 50, None, "`max_sweeps` cannot stop"),
    (lambda f: fit(YS, prior=f), 0.5, lambda m: -m.state_var, "Pass a function"),
    (lambda f: fit(YS, prior=f), lambda m: jnp.stack([-m.state_var] * 2), lambda m: -m.state_var, "Return one number"),
    (lambda f: fit(YS, prior=lambda m: -f(m.state_var)), np.exp, jnp.exp, "cannot trace `prior`"),
    (lambda low: fit(YS, prior=lambda m: jnp.log(m.state_var - low)), 1.0, 0.0, "`prior` is nan at the start"),
    (lambda robust: fit(YS, robust=robust), "no", False, "`robust` is"),
    (lambda f: fit([YS, -YS], per_unit="state_var", prior=f), lambda m: -m.state_var.var(), lambda m: -m.state_var.sum(), "ties the values"),
    (lambda f: fit(YS, prior=f, method=method(at_the_maximum)), lambda m: -m.state_var, None, "cannot see `prior`"),
    (lambda f: jax.grad(f)(LG), lambda m: filtered(m).log_likelihood, lambda m: pj.log_likelihood(KEY, m, YS), "Differentiate"),
    (lambda f: jax.grad(lambda a: a * pj.log_likelihood(KEY, LG, f(a * YS), SMALL))(1.0), jnp.asarray, jax.lax.stop_gradient, "no derivative in `ys`"),
    (lambda f: f(), lambda: jax.hessian(lambda m: pj.log_likelihood(KEY, m, YS, SMALL))(LG), lambda: fit(YS), "use pj.fit"),
    # Plots
    (lambda f: pj.plot.boxplots(f(), "a"), dict, several, "`results` is empty"),
    (lambda f: pj.plot.boxplots(f(), "a"), run, several, "several runs"),
    (lambda every: pj.plot.trace(em(record_every=every), "a"), 99, 9, "`record_every`"),
    (lambda level: pj.plot.band(np.eye(3), level=level), 90, 0.9, "`level`"),
    (pj.plot.band, PANEL, PANEL[..., 0], "Select one"),
]
# fmt: on
