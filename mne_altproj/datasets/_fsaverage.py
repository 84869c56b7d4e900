"""Assemble the fsaverage5 anatomy from files that MNE and nilearn install."""

from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from numpy.typing import NDArray

from .._prepare.sources.anatomy import TO_MNI152
from .._units import MM
from ._cache import cache_dir, cached_file

SUBJECT = "fsaverage5"
_MNE_FILES = Path(mne.__file__).parent / "data" / "fsaverage"
# FreeSurfer's name for each file in surf/, and nilearn's. The template is its own
# registration target, so sphere.reg is the sphere.
_SURFACES = {
    "white": "white",
    "pial": "pial",
    "inflated": "infl",
    "sphere": "sphere",
    "sphere.reg": "sphere",
    "curv": "curv",
}
# fsaverage is in MNI coordinates already, but for its scale.
_XFM = """MNI Transform File

Transform_Type = Linear;
Linear_Transform =
{0:.8g} 0 0 0
0 {0:.8g} 0 0
0 0 {0:.8g} 0;
"""
# In S/m; the default of mne.make_bem_model for brain and scalp.
_SIGMA_SOFT = 0.3
# The skull's conductivity (S/m), and how far (m) the BEM's scalp follows the face and
# the neck. ``benchmarks.real.template_fit`` fits both to ten real heads.
SIGMA_SKULL = 0.0075
MAX_SCALP_DEPTH = 0.045
# In m. Bone fills half the depth of the scalp, up to an adult's usual thickness.
_MAX_SKULL_THICKNESS = 0.007
# The T1 image's side in voxels, and a voxel's in mm. A volume source space stores its
# interpolation to every voxel, so a finer image would outweigh the forward's gain.
_T1_SIDE = 96
_T1_VOXEL = 2.5


def make_subjects_dir(subject: str = SUBJECT, scale: float = 1.0) -> Path:
    """Return a FreeSurfer subjects folder that holds fsaverage5, at some scale."""
    missing = [name for name in ("nibabel", "nilearn") if find_spec(name) is None]
    if missing:
        raise ImportError(
            f"The template head needs {' and '.join(missing)}. They are the "
            f"'anatomy' extra: pip install {' '.join(missing)}"
        )
    root = f"subjects/{subject}"
    for hemi, side in (("lh", "left"), ("rh", "right")):
        for name, key in _SURFACES.items():
            write = partial(_write_surface, f"{key}_{side}", scale)
            cached_file(f"{root}/surf/{hemi}.{name}", write)
    cached_file(f"{root}/bem/{subject}-head.fif", partial(_write_scalp, scale))
    cached_file(f"{root}/mri/orig.mgz", _write_blank_mri)
    cached_file(f"{root}/mri/T1.mgz", partial(_write_t1, scale))
    cached_file(
        f"{root}/mri/transforms/talairach.xfm",
        lambda fname: fname.write_text(_XFM.format(1 / scale)),
    )
    return cache_dir() / "subjects"


def _write_scalp(scale: float, fname: Path) -> None:
    scalp = read_scalp()
    mne.write_head_bem(fname, scale * scalp["rr"], scalp["tris"])


def _write_surface(key: str, scale: float, fname: Path) -> None:
    """Convert one of nilearn's GIFTI files to FreeSurfer's format."""
    import nibabel
    from nilearn.datasets import fetch_surf_fsaverage

    # At this resolution the files are part of nilearn, and nothing is downloaded.
    data = nibabel.load(fetch_surf_fsaverage(SUBJECT)[key]).agg_data()
    if key.startswith("curv"):
        nibabel.freesurfer.write_morph_data(fname, data)
    else:
        points = data[0] * (1 if key.startswith("sphere") else scale)
        nibabel.freesurfer.write_geometry(fname, points, data[1], create_stamp=SUBJECT)


def _write_blank_mri(fname: Path) -> None:
    """Write an empty image, whose header MNE reads to find MNI coordinates."""
    _write_image(np.zeros((2, 2, 2)), 1.0, fname)


def _write_t1(scale: float, fname: Path) -> None:
    """Write nilearn's copy of the ICBM152 brain, in the frame of fsaverage."""
    from nilearn.datasets import load_mni152_template
    from scipy.ndimage import affine_transform

    brain = load_mni152_template()
    to_mni152 = TO_MNI152.copy()
    to_mni152[:3, 3] *= MM
    to_brain = np.linalg.inv(brain.affine) @ to_mni152 @ _affine(_T1_SIDE, _T1_VOXEL)
    shape = (_T1_SIDE,) * 3
    voxels = affine_transform(brain.get_fdata(), to_brain, output_shape=shape, order=1)
    _write_image(255 * voxels / voxels.max(), scale * _T1_VOXEL, fname)


def _write_image(voxels: NDArray, step: float, fname: Path) -> None:
    import nibabel

    affine = _affine(len(voxels), step)
    nibabel.MGHImage(voxels.astype(np.uint8), affine).to_filename(fname)


def _affine(side: int, step: float) -> NDArray[np.float64]:
    """Return FreeSurfer's transform from a cube's voxels to surface coordinates, in mm.

    Scanner and surface coordinates coincide in fsaverage.
    """
    affine = np.eye(4)
    affine[:3, :3] = step * np.array([[-1, 0, 0], [0, 0, 1], [0, -1, 0]])
    affine[:3, 3] = -affine[:3, :3].sum(axis=1) * side / 2
    return affine


def read_trans() -> mne.transforms.Transform:
    """Read the transform from head to MRI coordinates."""
    return mne.read_trans(_MNE_FILES / "fsaverage-trans.fif")


def read_fiducials() -> NDArray[np.float64]:
    """Read LPA, nasion and RPA, shape (3, 3), in m and MRI coordinates."""
    points, _ = mne.io.read_fiducials(_MNE_FILES / "fsaverage-fiducials.fif")
    return np.array([point["r"] for point in points], float)


def read_scalp() -> dict:
    """Read the surface of the head and neck, in m and MRI coordinates."""
    return mne.read_bem_surfaces(_MNE_FILES / "fsaverage-head.fif", verbose=False)[0]


@cache
def scalp_in_head() -> tuple[NDArray, NDArray, Any]:
    """Return the scalp's vertices and normals in the head frame, and their k-d tree."""
    from scipy.spatial import KDTree

    to_head = np.linalg.inv(read_trans()["trans"])
    scalp = read_scalp()
    surface = mne.transforms.apply_trans(to_head, scalp["rr"])
    return surface, scalp["nn"] @ to_head[:3, :3].T, KDTree(surface)


def read_inner_skull() -> dict:
    """Read the inner skull, in m and MRI coordinates."""
    fname = _MNE_FILES / "fsaverage-inner_skull-bem.fif"
    return mne.read_bem_surfaces(fname, verbose=False)[0]


def distance_to_scalp(origin: NDArray, directions: NDArray) -> NDArray[np.float64]:
    """Return how far each ray from a point inside the head runs, in m.

    ``origin`` has shape (3,) and the unit vectors ``directions`` have shape
    (n_rays, 3), both in MRI coordinates.
    """
    scalp = read_scalp()
    corners = scalp["rr"][scalp["tris"]] - origin
    # A ray meets a triangle if it is a non-negative mixture of the three corners.
    # Scaled so that the weights sum to one, the mixture lies in the triangle.
    weights = directions @ np.linalg.inv(corners)
    meets = (weights >= 0).all(axis=-1)
    return 1 / np.where(meets, weights.sum(axis=-1), 0).max(axis=0)


def make_bem_surfaces(
    subjects_dir: Path,
    sigma_skull: float = SIGMA_SKULL,
    max_depth: float = MAX_SCALP_DEPTH,
) -> list[dict]:
    """Make the scalp, outer skull and inner skull, with 1,280 triangles each."""
    fine = read_inner_skull()
    # The inner skull has the topology of an fsaverage5 hemisphere, whose first
    # vertices form the coarser icosahedra. So the two decimate alike.
    ico = mne.setup_source_space(
        SUBJECT, "ico3", subjects_dir=subjects_dir, add_dist=False
    )[0]
    inner = fine["rr"][: ico["nuse"]]

    # MNE installs no outer skull, and its scalp runs down the neck. Moving the
    # inner skull outwards along rays gives two layers that cannot cross it.
    center = inner.mean(axis=0)
    radii = np.linalg.norm(inner - center, axis=1)
    rays = (inner - center) / radii[:, None]
    depth = np.minimum(distance_to_scalp(center, rays) - radii, max_depth)
    bone = np.minimum(depth / 2, _MAX_SKULL_THICKNESS)
    layers = [
        (FIFF.FIFFV_BEM_SURF_ID_HEAD, _SIGMA_SOFT, inner + depth[:, None] * rays),
        (FIFF.FIFFV_BEM_SURF_ID_SKULL, sigma_skull, inner + bone[:, None] * rays),
        (FIFF.FIFFV_BEM_SURF_ID_BRAIN, _SIGMA_SOFT, inner),
    ]
    shared = {"tris": ico["use_tris"], "coord_frame": FIFF.FIFFV_COORD_MRI}
    return [
        mne.surface.complete_surface_info(dict(shared, id=id_, sigma=sigma, rr=rr))
        for id_, sigma, rr in layers
    ]
