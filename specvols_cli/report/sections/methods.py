"""The end of the page: a paragraph for a paper's methods, and the commands that make the result again."""

from collections import Counter
from typing import Any

import numpy as np

from specvols_cli import __version__
from specvols_cli.formats.jobs import deposits
from specvols_cli.formats.jobs.record import Record
from specvols_cli.formats.jobs.results.manifold import unused_stages
from specvols_cli.report import markup
from specvols_cli.report.result import Result, landscape_record
from specvols_cli.report.sections.evidence import components
from specvols_cli.runtime.words import counted, listed
from specvols_cli.stages.components.significance import THRESHOLD

CITATION = (
    "A. Moscovich, A. Halevi, J. Andén and A. Singer, Cryo-EM reconstruction of continuous heterogeneity by Laplacian "
    "spectral volumes, Inverse Problems 36(2), 2020, doi:10.1088/1361-6420/ab4f55."
)


def methods(result: Result) -> str:
    records = _records(result)
    topics = (_masks, _exclusions, _components, _graph, _deformation, _bodies, _landscape)
    sentences = _input(result, records) + [sentence for topic in topics for sentence in topic(result)]
    again = "These commands, run in the folder that holds this page, make a new job with the same figures:"
    options = markup.table(["Stage", "Options"], [[record.name, _options(record)] for record in records])
    typed = markup.lines(dict.fromkeys(record.command for record in records))
    return markup.section(
        "Methods",
        markup.paragraph(" ".join(sentences), "methods"),
        markup.paragraph(CITATION, "note"),
        markup.paragraph(again) + markup.lines(result.commands) if result.commands else "",
        markup.folded("The commands as they were given, and every option's value", typed, options),
        markup.paragraph(f"This page was written by specvols {__version__}.", "note"),
        name="methods",
    )


def _records(result: Result) -> list[Record]:
    """Of all that the page shows."""
    job = result.job
    unused = unused_stages(job)
    records = [job.get(name) for name in job.layout if name not in unused]
    records.append(landscape_record(job) if result.landscape else None)
    records.append(job.recorded(deposits.STAGE) if result.deposit else None)
    return [record for record in records if record]


def _options(record: Record) -> str:
    """Those that were given or have a fixed default. The data chose the rest."""
    return ", ".join(f"{name} = {value}" for name, value in record.parameters.items() if value is not None)


def _was(count: int) -> str:
    return "was" if count == 1 else "were"


def _input(result: Result, records: list[Record]) -> list[str]:
    mean = result.mean
    options = mean.record.parameters
    given = result.sampled
    molecules = len(np.unique(result.molecule))
    kind = "tilt series of particles" if result.tilted else "particles"
    versions = listed(dict.fromkeys(record.version for record in records))
    sentences = [
        f"Heterogeneity was analysed with specvols {versions}, by Laplacian spectral volumes (Moscovich et al., 2020), "
        f"in {molecules:,} {kind} with a box of {given.box} pixels of {given.pixel_size:.4g} Å."
    ]
    if mean.box < given.box:
        sentences.append(f"The images were downsampled to {mean.box} pixels of {mean.pixel_size:.4g} Å.")
    if conditions := mean.conditions:
        sentences.append(f"They came from {len(conditions.names)} conditions, which were analysed together.")
    group = options.get("sym", "C1")
    if group != "C1":
        sentences.append(f"They were expanded by {group} symmetry into {mean.particle_count:,} copies.")
    elif molecules < mean.particle_count:
        sentences.append(f"They had been symmetry-expanded into {mean.particle_count:,} copies.")
    elif not result.planar:
        sentences.append("No symmetry was applied.")
    if options.get("phase_flipped"):
        sentences.append("The images had been phase-flipped.")
    return sentences


def _masks(result: Result) -> list[str]:
    if result.planar:
        return []
    mean = result.mean
    solvent = (
        "A supplied solvent mask was used" if "mask" in mean.record.inputs else "A solvent mask was made from the mean"
    )
    sentences = [f"{solvent}." if mean.masked else "No solvent mask was used."]
    if mean.resolution:
        sentences.append(f"The mean map reached {result.resolution(mean.resolution)} at an FSC of 0.143.")
    if result.covariance and "focus mask" in result.covariance.record.inputs:
        sentences.append("Motion was sought only within a supplied focus mask.")
    return sentences


def _exclusions(result: Result) -> list[str]:
    excluded = int((~result.cloud.included).sum())
    if not excluded:
        return ["No particle was excluded."]
    reasons = "; ".join(f"{reason}, {count:,}" for reason, count in Counter(result.exclusion_counts).most_common())
    total = result.mean.particle_count
    return [f"Of the {total:,} {result.rows_noun}, {excluded:,} {_was(excluded)} excluded from every fit ({reasons})."]


def _components(result: Result) -> list[str]:
    if not (covariance := result.covariance):
        return []
    tested = components(covariance)
    significant = covariance.significant_components
    options = covariance.record.parameters
    sentences = [
        f"Principal components were fitted to one half-set in a box of {covariance.box} pixels and tested on the "
        f"other; {significant} of {len(tested)} {_was(significant)} significant (z > {THRESHOLD:g})."
    ]
    causes = Counter(component["explained_by"] for component in tested if component["explained_by"])
    for cause, count in causes.items():
        sentences.append(
            f"A further {counted(count, 'component')} stood above the noise, but {_was(count)} explained by {cause} "
            "and not counted as motion."
        )
    if options.get("method") == "lstsq":
        sentences.append("The covariance was estimated by least squares, as published.")
    if options.get("keep_surroundings"):
        sentences.append("Changes in a detergent belt or outside the mask were counted too.")
    if options.get("q"):
        sentences.append(f"The number of components that were kept was set to {covariance.q}.")
    if result.poses_refined:
        limit = f" to {covariance.refinement_resolution:.1f} Å" if covariance.refinement_resolution else ""
        sentences.append(f"The poses were refined locally{limit}, each half-set against the other's map.")
    return sentences


def _graph(result: Result) -> list[str]:
    laplacian = result.laplacian
    if result.planar:
        basis = "the images' pixels"
    elif result.covariance:
        basis = counted(result.covariance.real_components, "principal coordinate")
    else:
        basis = counted(result.cloud.points.shape[1], "imported coordinate")
    gaussian = laplacian.record.parameters.get("graph") == "gaussian"
    links = "Gaussian weights" if gaussian else f"{laplacian.neighbours} nearest neighbours"
    sentences = [
        f"The particles were joined in a graph by {basis} ({links}), and each particle's map was expanded in "
        f"{counted(laplacian.r, 'eigenvector')} of its Laplacian."
    ]
    if laplacian.placement_box:
        sentences.append(
            f"The weights were then fitted again to the images, in a box of {laplacian.placement_box} pixels."
        )
    return sentences


def _deformation(result: Result) -> list[str]:
    deform = result.deform
    if not deform:
        return []
    if not (deform.helps and deform.resolution):
        return ["The images did not support modelling the conformations as one smoothly deformed map."]
    return [
        "The conformations were then modelled as one map under a smooth deformation, which was fitted to "
        f"{deform.fitted_resolution:.1f} Å together with each particle's pose. That map reached "
        f"{result.resolution(deform.resolution)}."
    ]


def _bodies(result: Result) -> list[str]:
    bodies = result.bodies
    if not bodies:
        return []
    if not bodies.entries:
        return ["A search for rigid bodies found none."]
    origin = "given by masks" if "body mask" in bodies.record.inputs else "found from the maps"
    doubt = "" if bodies.helps else ", but did not explain the images better"
    return [
        f"{len(bodies.entries)} rigid bodies, {origin}, were aligned in each particle and reconstructed apart{doubt}."
    ]


def _landscape(result: Result) -> list[str]:
    if not (landscape := result.landscape):
        return []
    if result.only_noise and not len(landscape.occupancies):
        return ["As no motion was detected, all particles were taken as one state."]
    record = landscape_record(result.job)
    options: dict[str, Any] = record.parameters if record else {}
    count = counted(len(landscape.shares), "state")
    sentences = ["The distribution of conformations was fitted to the images by likelihood, with 95% intervals."]
    if options.get("states"):
        sentences.append(
            f"The basins of its free energy were joined or cut to give the {count} that had been asked for."
        )
    else:
        sentences.append(f"Each basin of its free energy was taken as a state, which gave {count}.")
    if len(landscape.occupancies):
        sentences.append("The occupancy of the region within a supplied mask was fitted likewise.")
    if landscape.subunits and len(landscape.subunits.counts):
        sentences.append("The subunits in each state were counted per molecule, and their coupling was fitted.")
    if landscape.comparison:
        sentences.append("Each condition's shares were fitted on the same states, with errors from whole micrographs.")
    if options.get("maps"):
        sentences.append("Each state's map was reconstructed.")
    return sentences
