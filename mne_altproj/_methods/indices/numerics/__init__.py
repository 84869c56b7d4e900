"""The reduced-rank activity indices of Piotrowski and others.

``activity`` has the paper's equations, and ``peak`` finds where an index is largest.
``count`` counts the sources behind the topographies in which two covariances differ.
"""
