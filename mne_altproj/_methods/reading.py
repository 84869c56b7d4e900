"""Read a saved fit of dipoles, of whichever kind it is."""

from .._files import PathLike
from .._results.dipole_set import DipoleSet
from .._results.hdf5 import read_fit
from .power.result import PowerDipoleSet


def read_dipole_set(fname: PathLike) -> DipoleSet:
    """Read a fit that :meth:`DipoleSet.save` wrote.

    Parameters
    ----------
    fname : path-like
        The HDF5 file.

    Returns
    -------
    dipoles : DipoleSet
        The fit, with everything that it held.

    Examples
    --------
    >>> dipoles.save("auditory-dip.h5", overwrite=True)
    >>> len(read_dipole_set("auditory-dip.h5"))
    2
    """
    dipoles, record, _ = read_fit(fname, "dipole")
    kind = DipoleSet if record.spectra is None else PowerDipoleSet
    return kind(dipoles, record)
