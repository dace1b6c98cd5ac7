"""Renewable estimation (Luo and Song 2020): the maximum likelihood estimate in one pass.

Start with `rule.py`, and then `review.py`.
"""
