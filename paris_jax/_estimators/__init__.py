"""The update rules that make an estimator of a sweep."""
