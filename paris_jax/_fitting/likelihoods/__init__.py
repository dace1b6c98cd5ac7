"""The ways to compute a log-likelihood and its score. None of them searches."""
