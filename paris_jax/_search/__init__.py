"""The one search for a maximum of a likelihood. It knows nothing of models or filters.

`evaluation.py` says what it is given at each point. `trust_region.py` climbs, `information.py`
measures the curvature where it ends, and `maximum.py` joins the two and gives the verdict.
"""
