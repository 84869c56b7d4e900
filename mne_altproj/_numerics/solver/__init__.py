"""Sources' positions, number and error bars, from one likelihood.

Equation numbers are those of the guide's page on the likelihood. Other folders use
only ``task``, which also passes on what they need of the rest.

==============  =======================================================================
``task``        The way in: whitened data to sources.
``head``        What the sensors and the head add to any data: D and G (equation 2).
``space``       The candidates, each with its extent H.
``components``  The data's components in time, and the noise of each (1 and 2).
``likelihood``  The sources' terms (3), the cost (4) and its updates (5).
``scan``        The change in the cost for every candidate at once (6).
``moves``       Alternating Projection under that cost, for each number of dipoles.
``order``       The number of sources: the penalty (4), and the p-values.
``grouping``    Which dipoles make one source.
``report``      Where each source is reported, and its error bar (7).
``weights``     The likelihood as weights, for least squares off the grid.
``radial``      Whether a dipole keeps its faintest direction.
==============  =======================================================================
"""
