"""The search on a likelihood without noise: exact, by quadrature, or by Laplace's method."""
