"""The reduced-rank activity indices of Piotrowski and others.

``activity`` has the paper's equations, and ``peak`` finds where an index is largest.
``excess`` turns two covariances into topographies, whose sources ``count`` counts.
"""
