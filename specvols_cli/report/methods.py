"""The end of the page: a paragraph for a paper's methods, and the commands that made the result."""

from html import escape

import numpy as np

from specvols_cli import __version__
from specvols_cli.formats.jobs.record import Record
from specvols_cli.report import markup
from specvols_cli.report.result import Result

CITATION = (
    "A. Moscovich, A. Halevi, J. Andén and A. Singer, Cryo-EM reconstruction of continuous heterogeneity by Laplacian "
    "spectral volumes, Inverse Problems 36(2), 2020, doi:10.1088/1361-6420/ab4f55."
)


def methods(result: Result) -> str:
    stages = [stage for name in result.job.layout if (stage := result.job.get(name))]
    commands = "\n".join(dict.fromkeys(stage.command for stage in stages))
    options = markup.table(["Stage", "Options"], [[stage.name, _options(stage)] for stage in stages])
    return markup.section(
        "Methods",
        markup.paragraph(" ".join(_sentences(result, stages)), "methods"),
        markup.paragraph(CITATION, "note"),
        f"<pre>{escape(commands)}</pre>",
        f"<details><summary>Every option's value</summary>{options}</details>",
        markup.paragraph(f"This page was written by specvols {__version__}.", "note"),
    )


def _options(stage: Record) -> str:
    """Those that were given or have a fixed default. The data chose the rest."""
    return ", ".join(f"{name} = {value}" for name, value in stage.parameters.items() if value is not None)


def _sentences(result: Result, stages: list[Record]) -> list[str]:
    mean = result.mean
    molecules = len(np.unique(result.molecule))
    included = len(np.unique(result.molecule[result.cloud.included]))
    versions = " and ".join(dict.fromkeys(stage.version for stage in stages))
    sentences = [
        f"Heterogeneity was analysed with specvols {versions}, by Laplacian spectral volumes (Moscovich et al., 2020), "
        f"using {included:,} of {molecules:,} particles in a box of {mean.box} pixels of "
        f"{mean.pixel_size:.4g} Å."
    ]
    if molecules < mean.particle_count:
        sentences.append(f"With their symmetry copies, the particles gave {mean.particle_count:,} rows.")
    if covariance := result.covariance:
        sentences.append(
            f"Principal components were fitted to one half-set in a box of {covariance.box} pixels and "
            f"tested on the other; {covariance.significant_components} of {len(covariance.z_scores)} were "
            "significant."
        )
    if result.poses_refined:
        sentences.append("The poses were refined locally, in turn with the components.")
    if result.planar:
        basis = "the images' pixels"
    else:
        basis = f"{result.cloud.points.shape[1]} {'principal' if result.tested else 'imported'} coordinates"
    sentences.append(
        f"The particles were joined in a graph by {basis}, and each particle's map was expanded in "
        f"{result.laplacian.r} eigenvectors of its Laplacian."
    )
    if result.deform and result.deform.helps:
        sentences.append(
            "The conformations were then modelled as one map under a smooth deformation, which was fitted to "
            f"{result.deform.fitted_resolution:.1f} Å together with each particle's pose."
        )
    if result.landscape:
        sentences.append("The populations of the states were fitted to the images by likelihood.")
    if result.bodies and (bodies := result.bodies.entries):
        sentences.append(f"{len(bodies)} rigid bodies were aligned in each particle and reconstructed separately.")
    return sentences
