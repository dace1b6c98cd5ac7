"""Maximum likelihood for finite series: `fit`.

`choice.py` tries the `likelihoods/` in turn, and the search of `_search/` maximises each. Then
`verdict.py` judges the outcome. docs/architecture.md follows one call from end to end.
"""
