"""Sources with an extent, which the solver places as ``discs`` on a cortex.

===================  ==================================================================
``fitting``          The way in: the solver's discs to patches.
``ranks``            Which patches have two parts, each with its own time course.
``region``           The cortex around one part, as the data see it.
``head_error``       How a slightly wrong head changes the part's field.
``shapes``           The prior of its shape: discs with uncertain edges.
``extent``           The posterior of its area, and of the cortex that it covers.
``outline``          The one outline that is reported, by ``outline_descent``.
===================  ==================================================================
"""
