"""Draw the paper's figures for FOLDER/job, which was run on the simulation in FOLDER/data.

python figures.py FOLDER faces|volumes|reconstructions|embedding ...
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from specvols_cli import Job
from specvols_cli.analysis import pictures
from specvols_cli.formats.user.conformations import read_truth
from specvols_cli.imaging import fourier
from specvols_cli.simulation import scenes
from specvols_cli.stages.volumes.reconstruct import combine, variance_map

folder = Path(sys.argv[1])
job, truth = Job(folder / "job"), read_truth(folder / "data")
spectral, weights = job.require("specvols").maps("specvol_"), job.require("laplacian")["eigenvectors"]
box, states = spectral.shape[-1], truth["states"]
focus = pictures.busiest_point(
    variance_map(weights, fourier.resize(spectral, 16)) if spectral.ndim == 4 else spectral[0]
)


def true_map(row):
    return scenes.phantom(truth).volume(states[row : row + 1], box)


def view(volume):
    """An image as it is; for a map, a slab across z where the most changes."""
    if volume.ndim == 2:
        return volume[::-1]
    level, reach = focus[0] * box // 16, max(box // 24, 1)
    return volume[level - reach : level + reach + 1, ::-1].mean(0)


def sheet(rows, titles):
    figure = Figure((1.7 * len(rows[0]), 1.9 * len(rows)), layout="constrained")
    panels = figure.subplots(len(rows), len(rows[0]), squeeze=False).ravel()
    for panel, picture in zip(panels, (picture for row in rows for picture in row), strict=True):
        panel.imshow(picture)
        panel.set_axis_off()
    for panel, title in zip(panels, titles, strict=False):
        panel.set_title(title, fontsize=10)
    return figure


def faces():
    noisy = job.particle_set().stacks.read(np.arange(3))
    rows = [[true_map(row), noisy[row], combine(weights[row], spectral)] for row in range(3)]
    return sheet([[pictures.grey(view(image)) for image in row] for row in rows], ["clean", "noisy", "reconstructed"])


def volumes():
    """The mean, then the others in columns of two."""
    others = [pictures.signed(view(volume)) for volume in spectral[1:15]]
    mean = pictures.grey(view(spectral[0]))
    titles = ["0", *map(str, range(1, 15, 2)), "", *map(str, range(2, 15, 2))]
    return sheet([[mean, *others[::2]], [np.full_like(mean, 255), *others[1::2]]], titles)


def reconstructions():
    mean = job.require("mean").maps("mean.mrc")[0]
    eigenvolumes, coords = job.require("covariance").maps("eigenvolume_"), job.require("coords")["coords"]
    rows = []
    for row in range(3):
        maps = [combine(weights[row, :r], spectral[:r]) for r in (1, 3, 5, 15)]
        linear = fourier.resize(mean, eigenvolumes.shape[-1]) + combine(coords[row], eigenvolumes)
        rows.append([pictures.grey(view(volume)) for volume in (*maps, true_map(row), fourier.resize(linear, box))])
    return sheet(rows, ["r = 1", "r = 3", "r = 5", "r = 15", "truth", "covariance"])


def embedding():
    """Coloured by the true state. A motion with two parameters is drawn in three dimensions."""
    figure, shown = Figure((5, 5), layout="constrained"), weights[:2000]
    if states.shape[1] == 1:
        turns = states[:2000, 0] * (4 if truth["kind"] == "spin" else 1) / (2 * np.pi) % 1
        panel = figure.add_subplot(aspect="equal")
        panel.scatter(*shown.T[1:3], c=turns, s=5, cmap="hsv")
    else:
        red, blue = ((states[:2000] - states.min(0)) / np.ptp(states, axis=0)).T
        panel = figure.add_subplot(projection="3d", zlabel="eigenvector 3")
        panel.scatter(*shown.T[1:4], c=np.c_[red, 0.2 + 0 * red, blue], s=5)
        panel.set_box_aspect(None, zoom=0.88)
    panel.set(xlabel="eigenvector 1", ylabel="eigenvector 2")
    return figure


for draw in (faces, volumes, reconstructions, embedding):
    if draw.__name__ in sys.argv[2:]:
        draw().savefig(folder / f"{draw.__name__}.png", dpi=110)
        print(folder / f"{draw.__name__}.png")
