"""The one sweep over a series, which every filter, smoother and estimator runs."""
