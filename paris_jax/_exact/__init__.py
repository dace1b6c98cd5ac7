"""Filters and smoothers without particles, for finite and for linear Gaussian models."""
