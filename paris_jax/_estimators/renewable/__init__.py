"""Renewable estimation (Luo and Song 2020): the maximum likelihood estimate in one pass.

The latest steps are kept as they are, and the earlier ones as a quadratic in θ. The estimate is

    θ = argmax  ℓ(window; θ) + past's quadratic(θ).

Each observation moves θ by a Newton step along its score. Now and then the search of `fit` finds
that maximum anew, by replays of the window. Start with `engine.py`.
"""
