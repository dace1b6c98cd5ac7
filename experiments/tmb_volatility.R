# The volatility model by TMB, for experiments/fits.py. Its argument is a file of returns.
# It prints the seconds of its compilation, and of its fit with the information.
library(TMB)
returns <- scan(commandArgs(trailingOnly = TRUE)[1], quiet = TRUE)
setwd(tempdir())
cat("
#include <TMB.hpp>
template <class Type> Type objective_function<Type>::operator()() {
  DATA_VECTOR(returns);
  PARAMETER(atanh_phi); PARAMETER(log_sigma2); PARAMETER(log_beta2);
  PARAMETER_VECTOR(states);
  int last = states.size() - 1;
  Type phi = tanh(atanh_phi), sigma = sqrt(exp(log_sigma2));
  vector<Type> shocks = states.tail(last) - phi * states.head(last);
  vector<Type> scales = exp((states + log_beta2) / Type(2));
  return -dnorm(states(0), Type(0), sigma / sqrt(1 - phi * phi), true)
         - dnorm(shocks, Type(0), sigma, true).sum() - dnorm(returns, Type(0), scales, true).sum();
}
", file = "model.cpp")

seconds <- function(work) system.time(work)[["elapsed"]]
estimate <- function() {
  start <- list(atanh_phi = atanh(0.5), log_sigma2 = log(0.64), log_beta2 = 0, states = 0 * returns)
  model <- MakeADFun(list(returns = returns), start, random = "states", silent = TRUE)
  optimHess(nlminb(model$par, model$fn, model$gr)$par, model$fn, model$gr)
}
compilation <- seconds(compile("model.cpp", "-O2"))
dyn.load(dynlib("model"))
cat("\n", compilation, median(replicate(3, seconds(estimate()))), "\n")
