"""Smoothers that use a model's structure: near linearity, a linear part, or a scalar state."""
