"""Online parameter estimation for state-space models, with PaRIS."""

from paris_jax._data.panels import Panel
from paris_jax._estimators.em import batch_em, block_online_em, online_em
from paris_jax._estimators.estimator import Estimator, online_estimator
from paris_jax._estimators.recursive_ml import recursive_ml
from paris_jax._estimators.result import Result
from paris_jax._estimators.schedules import power_decay
from paris_jax._exact.exact import Exact
from paris_jax._filtering.particles import Particles
from paris_jax._filtering.step import Step
from paris_jax._fitting.derived import Estimate
from paris_jax._fitting.fit import fit
from paris_jax._fitting.likeliest_path import most_likely_path
from paris_jax._fitting.problem import FitMethod, FitProblem
from paris_jax._fitting.profile import Profile
from paris_jax._fitting.result import Fit
from paris_jax._fitting.simulators import IteratedFiltering
from paris_jax._fitting.traced import TracedFit
from paris_jax._inference.filtering import FilterResult, filter, online_filter
from paris_jax._inference.likelihood import log_likelihood
from paris_jax._inference.prediction import predict
from paris_jax._inference.simulation import forecast, simulate
from paris_jax._inference.smoothed_sums import Smoothed, online_smoother, smooth
from paris_jax._inference.states import SmoothedStates, sample_paths, smooth_states
from paris_jax._modelling.drifting import drifting
from paris_jax._modelling.feedback import FeedbackModel
from paris_jax._modelling.fields import (
    bounded,
    covariance,
    persistence,
    positive,
    probabilities,
    real,
)
from paris_jax._modelling.interface import StateSpaceModel, Statistics
from paris_jax._modelling.unconstrain import unconstrain
from paris_jax._running.checkpoints import load, save
from paris_jax._running.replicate import replicate
from paris_jax._running.stream import stream
from paris_jax._smoothing.accept_reject import AcceptReject
from paris_jax._smoothing.backward_law import BackwardLaw
from paris_jax._smoothing.ffbsm import FFBSm
from paris_jax._smoothing.genealogy import Forgetful, PathSpace
from paris_jax._smoothing.kernel import BackwardKernel
from paris_jax._smoothing.metropolis import Metropolis
from paris_jax._smoothing.paris import PaRIS
from paris_jax._smoothing.smoother import Smoother
from paris_jax._structured.grid import Grid
from paris_jax._structured.nonlinear_kalman import ExtendedKalman, UnscentedKalman
from paris_jax._structured.rao_blackwellised import RaoBlackwellised
from paris_jax._sweeping.predictions import FilteredStates, Prediction
from paris_jax._sweeping.rule import Rule, Update
from paris_jax._sweeping.state import State, StepInfo
from paris_jax._sweeping.status import Status, StatusWarning

# isort: split
# The built-in models import the names above, as a user's would.
from paris_jax import distributions, models, plot

__version__ = "0.2.0"

__all__ = [
    "AcceptReject",
    "BackwardKernel",
    "BackwardLaw",
    "Estimate",
    "Estimator",
    "Exact",
    "ExtendedKalman",
    "FFBSm",
    "FeedbackModel",
    "FilterResult",
    "FilteredStates",
    "Fit",
    "FitMethod",
    "FitProblem",
    "Forgetful",
    "Grid",
    "IteratedFiltering",
    "Metropolis",
    "PaRIS",
    "Panel",
    "Particles",
    "PathSpace",
    "Prediction",
    "Profile",
    "RaoBlackwellised",
    "Result",
    "Rule",
    "Smoothed",
    "SmoothedStates",
    "Smoother",
    "State",
    "StateSpaceModel",
    "Statistics",
    "Status",
    "StatusWarning",
    "Step",
    "StepInfo",
    "TracedFit",
    "UnscentedKalman",
    "Update",
    "batch_em",
    "block_online_em",
    "bounded",
    "covariance",
    "distributions",
    "drifting",
    "filter",
    "fit",
    "forecast",
    "load",
    "log_likelihood",
    "models",
    "most_likely_path",
    "online_em",
    "online_estimator",
    "online_filter",
    "online_smoother",
    "persistence",
    "plot",
    "positive",
    "power_decay",
    "predict",
    "probabilities",
    "real",
    "recursive_ml",
    "replicate",
    "sample_paths",
    "save",
    "simulate",
    "smooth",
    "smooth_states",
    "stream",
    "unconstrain",
]
