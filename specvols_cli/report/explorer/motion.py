"""Where things go: the deformed map, the bodies and an atomic model, in some conformations. `scenes.js` draws them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import pdist, squareform

from specvols_cli.analysis import pictures
from specvols_cli.formats.jobs.results import BodiesResult, DeformResult
from specvols_cli.imaging import fourier, twists
from specvols_cli.inference.clustering import cluster_means, k_means, spread_out
from specvols_cli.report import packing
from specvols_cli.report.explorer import grids
from specvols_cli.report.explorer.backbone import Backbone
from specvols_cli.report.explorer.extras import Deforming, Extras, Moving, Posing
from specvols_cli.report.result import Result

_GROUPS = 48  # of particles, whose conformations stand in for those of any others
_MOST_STATES = 32  # the largest have conformations of their own
_FIELD_SIDE = 25  # about two points to each cell of the finest splines of `deform`
_MOST_MODES = 24
_CLOSE_ENOUGH = 0.05  # angstroms: further modes would move no point by more


@dataclass(frozen=True)
class Conformations:
    """The movie's frames, then the states, then the averages of groups of particles."""

    weights: NDArray  # (K, r)
    points: NDArray  # (K, d)
    shares: NDArray  # (K,) of the particles; only the groups have any
    frames: int
    norms: NDArray  # (r,) of the volumes

    @classmethod
    def of(cls, result: Result) -> "Conformations":
        cloud = result.cloud
        norms = np.linalg.norm(result.volumes.reshape(len(result.volumes), -1), axis=1)
        weights = cloud.eigenvectors[cloud.sample]
        as_maps = weights * norms
        groups = k_means(as_maps, [spread_out(as_maps, min(_GROUPS, len(as_maps)), np.random.default_rng(0))])

        named = []
        if result.path:
            named.append((result.path.weights, result.path.points))
        if result.states:
            named.append((result.states.weights[:_MOST_STATES], result.states.centres[:_MOST_STATES]))
        of_groups = cluster_means(weights, groups), cluster_means(cloud.points[cloud.sample], groups)
        all_weights, all_points = map(np.concatenate, zip(*named, of_groups, strict=True))
        shares = np.bincount(groups) / len(groups)
        return cls(
            weights=all_weights,
            points=all_points,
            shares=np.pad(shares, (len(all_weights) - len(shares), 0)),
            frames=len(result.path.weights) if result.path else 1,
            norms=norms,
        )

    def packed(self) -> dict[str, Any]:
        return packing.places(self.points, self.weights) | {"norms": packing.exact(self.norms / self.norms.max())}


def packed(result: Result, extras: Extras) -> tuple[dict[str, Any], list[str]]:
    """The data, and what they leave out."""
    conformations = Conformations.of(result)
    sharp_maps = bool(extras.deformed) + (len(result.bodies.entries) if extras.bodies and result.bodies else 0)
    box = packing.sharp_box(result.mean.box, sharp_maps)
    field_of_view = result.mean.field_of_view
    data: dict[str, Any] = {"conformations": conformations.packed()}
    notes = []
    if extras.deformed and result.deform:
        data["deformed"] = _deformed(result.deform, extras.deformed, conformations, box, field_of_view)
    if extras.bodies and result.bodies:
        data["bodies"] = _bodies(result.bodies, extras.bodies, conformations, box, field_of_view)
    if sharp_maps and box < result.mean.box:
        notes.append(f"The maps that are moved have {box} px of {field_of_view / box:.3g} Å.")
    if extras.atoms:
        backbone = Backbone.of(extras.atoms.atoms)
        data["atoms"] = _atoms(extras.atoms, backbone, conformations)
        if backbone.step > 1:
            notes.append(f"Of the atomic model, one residue in {backbone.step} is drawn.")
    return data, notes


def _sharp_map(volume: NDArray, field_of_view: float) -> dict[str, Any]:
    return {"values": packing.rounded(volume), "box": len(volume), "pixelSize": field_of_view / len(volume)}


def _as_modes(moves: NDArray) -> dict[str, Any]:
    """Displacements (K, P, 3) as sums of their principal components."""
    flat = moves.reshape(len(moves), -1)
    amounts = np.linalg.eigh(flat @ flat.T)[1][:, ::-1][:, :_MOST_MODES]
    modes = amounts.T @ flat
    reaches = np.abs(amounts).max(0) * np.abs(modes).max(1)
    count = max(np.count_nonzero(np.cumsum(reaches[::-1]) > _CLOSE_ENOUGH), 1)
    return {"modes": [packing.rounded(mode) for mode in modes[:count]], "amounts": packing.exact(amounts[:, :count])}


def _deformed(
    deform: DeformResult, model: Deforming, conformations: Conformations, box: int, field_of_view: float
) -> dict[str, Any]:
    canonical = fourier.resize(deform.volume, box)
    places = grids.points(_FIELD_SIDE)
    moves = np.array([model.displacements((places - 0.5) * field_of_view, row) for row in conformations.weights])
    # At rest, arrows span the two frames between which the density moves farthest.
    voxels = np.rint(places[:, ::-1].T * box).astype(int) % box
    in_frames = moves[: conformations.frames] * canonical[tuple(voxels)].clip(0)[:, None]
    apart = squareform(pdist(in_frames.reshape(len(in_frames), -1)))
    return {
        "map": _sharp_map(canonical, field_of_view),
        "field": _as_modes(moves) | grids.layout(_FIELD_SIDE, field_of_view),
        "span": [int(frame) for frame in np.unravel_index(apart.argmax(), apart.shape)],
        "movement": grids.quantity(deform.displacement, canonical, field_of_view, from_zero=True),
        "localResolution": grids.quantity(deform.local_resolution, canonical, field_of_view),
    }


def _bodies(
    bodies: BodiesResult, model: Posing, conformations: Conformations, box: int, field_of_view: float
) -> list[dict[str, Any]]:
    rotations, shifts = twists.motions(np.array([model.poses_at(row) for row in conformations.weights]))
    centre = np.full(3, field_of_view / 2)  # about which they turn; the page counts from the first voxel
    shifts_from_corner = shifts * field_of_view + centre - rotations @ centre
    poses = np.concatenate([rotations, shifts_from_corner[:, :, None]], 2)  # (K, bodies, 4, 3)
    return [
        {
            "name": f"body {entry['number']}",
            "colour": pictures.body_colour(entry["number"])[1],
            "map": _sharp_map(fourier.resize(bodies.record.map(entry["map"]), box), field_of_view),
            "poses": packing.exact(poses[:, index]),
        }
        for index, entry in enumerate(bodies.entries)
    ]


def _atoms(moving: Moving, backbone: Backbone, conformations: Conformations) -> dict[str, Any]:
    at_rest = moving.atoms.positions[backbone.rows]
    moves = np.array([moving.positions(row, among=backbone.rows) - at_rest for row in conformations.weights])
    return {
        "positions": packing.exact(at_rest),
        "displacements": _as_modes(moves),
        "movements": packing.exact(np.sqrt(conformations.shares @ np.square(moves).sum(2))),
        "joined": packing.exact(backbone.joined, "u1"),
        "chains": packing.exact(backbone.chains, "<u2"),
        "chainNames": backbone.chain_names,
    }
