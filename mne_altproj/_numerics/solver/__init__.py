"""Is there a response, and where? A test, and the posterior of one model.

Equation numbers are those of the guide's pages on the model and on probabilities. Other
folders use only ``task``, which also passes on what they need of the rest.

==============  =======================================================================
``task``        The way in: whitened data to sources.
``sample``      The data, and what is known of their noise.
``response``    The test for a response (equation 8), with its ``filters`` and ``null``.

The model:

``head``        What the sensors and the head add to any data: D and G (2).
``components``  The data's components in time, and the noise of each (1 and 2).
``parts``       The same for a joint fit, whose inputs see the sources differently.
``space``       The candidates, each with its extent H (3).
``priors``      Of the variances, and of the sources' number, places and time courses.
``scan``        The change in the likelihood for every candidate at once (6).

The search for a start:

``likelihood``  The cost of some dipoles (4), and its updates (5).
``moves``       Alternating Projection under that cost, for each number of dipoles.
``start``       The best of those fits.

The posterior:

``sampler``     The Gibbs sampler (7), whose sweeps each leave a ``draw``.
``terms``       Its normal equations, which each move updates.
``variances``   Its draws of all that is no source, with the help of ``picks``.
``grouping``    Which dipoles of a draw make one source, and which make none.
``summary``     The sources' probabilities, places and radii, and the map.
``report``      Their orientations, and the evidence for each.
``radial``      Whether a dipole keeps its faintest direction.
``conditional`` The likelihood of one source's topography, for the extent of a patch.
``weights``     The likelihood as weights, for least squares off the grid.
==============  =======================================================================
"""
