"""A three-layer head model and a cap for each segmented head, and sources in it."""

from dataclasses import dataclass
from functools import cache, cached_property

import mne
import numpy as np
from nilearn.datasets import load_mni152_gm_template, load_mni152_wm_template
from scipy.io import loadmat
from scipy.ndimage import map_coordinates
from scipy.spatial import ConvexHull, KDTree

from mne_altproj import make_template_head
from mne_altproj._prepare.sources.anatomy import TO_MNI152
from mne_altproj.datasets._cache import cached_bem, cached_forward

from . import data

SCALP = 1
SKULL = 2
FLUID = 3
GREY = 4
N_VERTICES = 642
# In m. The segmentation lacks the face and the ears, so layers keep to these ranges.
SKULL_THICKNESS = (0.003, 0.01)
SCALP_THICKNESS = (0.004, 0.02)
# In S/m. The skulls' true conductivities range from MNE's default to four times that.
SKULLS = (0.006, 0.024)
SOFT_TISSUE = 0.3
# In m. How far an electrode lies from its standard place, along each axis.
CAP_ERROR = 0.003
# In m. The fitted grids' step, a source's radius, and its least depth under the skull.
STEP = 0.008
RADIUS = 0.008
DEPTH = 0.004
# In m. The step of the grid on which a group's sources scatter.
TRUE_STEP = 0.005
# The sources that trials choose from, and the points of grey matter in each.
N_SOURCES = 150
N_POINTS = 8
HEAD_IS_MRI = mne.Transform("head", "mri")


@dataclass(frozen=True)
class Person:
    """A head under the resting runs' cap. Its frame is that of the segmentation."""

    info: mne.Info
    centres: np.ndarray  # (N_SOURCES, 3), m
    fields: np.ndarray  # (N_SOURCES, n_channels, 3), under the true skull
    to_mni: np.ndarray  # (4, 4), to MNI305 in m
    own: mne.Forward  # to fit with: the own head, with MNE's skull
    grid: mne.Forward  # on a grid, under the true skull

    @cached_property
    def forwards(self):
        """The forwards to fit with."""
        template = make_template_head(self.info, spacing=STEP).forward
        return {"own head": self.own, "template": template}


@cache
def person(number):
    """Return head 1 to 10."""
    rng = np.random.default_rng(number)
    # The file has FreeSurfer's axes: left, inferior, anterior.
    labels = np.flip(loadmat(data.head_file(number))["vol"], (0, 1)).transpose(0, 2, 1)
    origin = np.mean(np.nonzero(labels >= FLUID), axis=1)
    rays = _rays(N_VERTICES)
    radii = _layers(labels, origin, rays)
    to_mni = _to_mni(_outline(labels >= GREY, origin, rays))
    info = _cap(to_mni, rays, radii[0], rng)

    def forward(name, skull, make_src):
        stem = f"benchmarks/person{number}-{name}"

        def make():
            layers = stem.replace("grid", "true")
            bem = cached_bem(layers, lambda: _surfaces(rays, radii, skull))
            return mne.make_forward_solution(info, HEAD_IS_MRI, make_src(bem), bem)

        return cached_forward(stem, make)

    points = _sources(labels, origin, rays, radii[2], to_mni, rng)
    places = {
        "rr": points.reshape(-1, 3),
        "nn": np.tile([0, 0, 1.0], (points.size // 3, 1)),
    }
    skull = np.exp(rng.uniform(*np.log(SKULLS)))
    true = forward("true", skull, lambda _: mne.setup_volume_source_space(pos=places))
    gain = true["sol"]["data"].reshape(-1, N_SOURCES, N_POINTS, 3)
    own = forward(
        "own",
        SKULLS[0],
        lambda bem: mne.setup_volume_source_space(pos=1e3 * STEP, bem=bem),
    )
    grid = forward(
        "grid",
        skull,
        lambda bem: mne.setup_volume_source_space(pos=1e3 * TRUE_STEP, bem=bem),
    )
    fields = gain.mean(axis=2).swapaxes(0, 1)
    return Person(info, points.mean(axis=1), fields, to_mni, own, grid)


def _rays(n):
    """Return unit vectors on a Fibonacci spiral."""
    heights = np.linspace(1 - 1 / n, 1 / n - 1, n)
    angles = np.pi * (3 - np.sqrt(5)) * np.arange(n)
    widths = np.sqrt(1 - heights**2)
    return np.c_[widths * np.cos(angles), widths * np.sin(angles), heights]


def _outline(mask, origin, rays):
    """Return the farthest point of a mask of 1 mm voxels on each ray, in m."""
    lengths = np.arange(160)
    voxels = origin[:, None, None] + rays.T[..., None] * lengths
    is_inside = map_coordinates(mask.astype(np.uint8), voxels, order=0)
    return rays * np.max(is_inside * lengths, axis=1, keepdims=True) / 1e3


def _layers(labels, origin, rays):
    """Return the smoothed radii of the scalp, the outer skull and the inner skull."""
    scalp, outer, inner = (
        np.linalg.norm(_outline(labels >= tissue, origin, rays), axis=1)
        for tissue in (SCALP, SKULL, FLUID)
    )
    outer = inner + np.clip(outer - inner, *SKULL_THICKNESS)
    scalp = outer + np.clip(scalp - outer, *SCALP_THICKNESS)
    neighbours = KDTree(rays).query(rays, 7)[1]
    return np.array([scalp, outer, inner])[:, neighbours].mean(axis=2)


def _surfaces(rays, radii, skull):
    triangles = ConvexHull(rays).simplices
    faces_inward = np.linalg.det(rays[triangles]) < 0
    triangles[faces_inward] = triangles[faces_inward, ::-1]
    fiff = mne.io.constants.FIFF
    ids = (
        fiff.FIFFV_BEM_SURF_ID_HEAD,
        fiff.FIFFV_BEM_SURF_ID_SKULL,
        fiff.FIFFV_BEM_SURF_ID_BRAIN,
    )
    shared = {"tris": triangles, "coord_frame": fiff.FIFFV_COORD_MRI}
    return [
        mne.surface.complete_surface_info(
            {"rr": rays * radius[:, None], "id": name, "sigma": sigma, **shared}
        )
        for radius, name, sigma in zip(
            radii, ids, (SOFT_TISSUE, skull, SOFT_TISSUE), strict=True
        )
    ]


def _to_mni(outline):
    """Return the affine (4, 4) that lays a brain's outline on MNI305's."""
    image = load_mni152_gm_template(1)
    mask = image.get_fdata() + load_mni152_wm_template(1).get_fdata() > 0.5
    middle = np.mean(np.nonzero(mask), axis=1)
    shift = mne.transforms.apply_trans(image.affine, middle) / 1e3
    target = KDTree(shift + _outline(mask, middle, _rays(10_000)))
    points = np.c_[outline, np.ones(len(outline))]
    affine = mne.transforms.translation(*shift)
    for _ in range(100):  # iterated closest points
        nearest = target.data[target.query(points @ affine[:3].T)[1]]
        affine[:3] = np.linalg.lstsq(points, nearest)[0].T
    return np.linalg.inv(TO_MNI152) @ affine


def _cap(to_mni, rays, scalp, rng):
    """Return the resting runs' info, with the electrodes on this scalp."""
    info = data.continuous("eyes open", (1, 30)).info.copy()
    standard = mne.channels.make_standard_montage("fsaverage_1005").get_positions()
    in_mni = np.array([standard["ch_pos"][name] for name in info.ch_names])
    pos = mne.transforms.apply_trans(np.linalg.inv(to_mni), in_mni)
    pos += rng.normal(0, CAP_ERROR, pos.shape)
    pos /= np.linalg.norm(pos, axis=1, keepdims=True)
    pos *= _along(pos, rays, scalp).mean(axis=1, keepdims=True)
    places = dict(zip(info.ch_names, pos, strict=True))
    return info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))


def _along(points, rays, radii):
    """Return a layer's three radii around the direction of each point, (n, 3)."""
    ways = points / np.linalg.norm(points, axis=1, keepdims=True)
    return radii[KDTree(rays).query(ways, 3)[1]]


def _sources(labels, origin, rays, inner, to_mni, rng):
    """Return small clouds in the cortex, shape (N_SOURCES, N_POINTS, 3)."""
    grey = (np.argwhere(labels == GREY)[::5] - origin) / 1e3
    radius = np.linalg.norm(grey, axis=1)
    _, y, z = mne.transforms.apply_trans(to_mni, grey).T
    is_cerebellum = (y < -0.035) & (z < -0.02)
    is_nucleus = radius < 0.035
    is_inside = radius < _along(grey, rays, inner).min(axis=1) - DEPTH
    grey = grey[is_inside & ~is_cerebellum & ~is_nucleus]
    balls = KDTree(grey).query_ball_point(
        rng.choice(grey, N_SOURCES), RADIUS, return_sorted=True
    )
    return np.array([grey[rng.choice(ball, N_POINTS)] for ball in balls])
