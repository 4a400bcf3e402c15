"""The stages. Their commands, `run`, staleness, `--from` and `info` all follow from this table.

Nothing heavy is imported here, so that help is instant.
"""

import importlib
from dataclasses import dataclass
from types import ModuleType

from specvols_cli.pipeline.options import stages as stage_options
from specvols_cli.pipeline.options.base import Common, Option, Options, all_options
from specvols_cli.pipeline.options.bodies import BodiesOptions
from specvols_cli.pipeline.options.deform import Chained, DeformOptions
from specvols_cli.pipeline.options.deposit import DepositOptions
from specvols_cli.pipeline.options.landscape import LandscapeOptions


@dataclass(frozen=True)
class Stage:
    name: str
    purpose: str  # one line, for the list of commands
    details: str  # further help
    example: str  # the arguments of a typical call
    options: type[Options]
    needs: tuple[str, ...]  # the stages whose results it reads; the first stage reads the particle file instead
    stores: tuple[str, ...]  # patterns of the files beside NAME.npz
    seeded: bool = False  # whether its result depends on the seed
    planar: bool = True  # whether it runs on a plain stack too
    optional: bool = False  # whether `run` leaves it out
    fallback: str = ""  # the stage that follows if its module's `needs_fallback(job)` says so
    own_folder: bool = False  # whether it is stored outside the job, which can then have many of it

    @property
    def module(self) -> ModuleType:
        """`steps.NAME`: it has `compute(session, options)`, and may have `check(particles, given, options)`.

        `check` refuses at the start of `run` what would otherwise fail only after the stages before it.
        """
        return importlib.import_module(f"{__package__}.steps.{self.name}")

    @property
    def known(self) -> dict[str, Option]:
        return all_options([self.options] if self.own_folder else [self.options, Common])

    def parents(self, options: Options, planar: bool) -> list[str]:
        """The stages that it needs with these options and this kind of input."""
        given = [known for known in options.listed() if getattr(options, known.name)]
        replaced = {name for known in given for name in known.about.replaces}
        return [name for name in self.needs if name not in replaced and (STAGES[name].planar or not planar)]


def _with_companions(stem: str) -> tuple[str, ...]:
    """A file of refined poses, and those that are written beside it for cryoSPARC or for tilt series."""
    return f"{stem}.star", f"{stem}.cs", f"{stem}.csg", f"{stem}_optimisation_set.star"


_TABLE = (
    Stage(
        "mean",
        "Estimate the mean map, the mask, the noise, each particle's contrast, and the junk.",
        "PARTICLES is a RELION run_data.star, a cryoSPARC .cs file, or a plain .mrcs stack of 2D images.",
        "data/particles.star -o steps",
        stage_options.MeanOptions,
        needs=(),
        stores=(
            "mean.mrc",
            "mean_half[12].mrc",
            "mask.mrc",
            "mean_fsc.star",
            "excluded.star",
            "particles_expanded.star",
        ),
    ),
    Stage(
        "covariance",
        "Find the ways in which the molecules differ (the components), and test whether they are real.",
        "",
        "steps",
        stage_options.CovarianceOptions,
        needs=("mean",),
        stores=("eigenvolume_[0-9][0-9][0-9].mrc", "excluded.star", *_with_companions("particles_refined")),
        seeded=True,
        planar=False,
    ),
    Stage(
        "coords",
        "Estimate each particle's coordinate along each component, with its uncertainty.",
        "",
        "steps",
        Options,
        needs=("mean", "covariance"),
        stores=("coords.star",),
        planar=False,
    ),
    Stage(
        "laplacian",
        "Join particles with similar coordinates in a graph, and find its smoothest functions.",
        "With --coords, only the mean stage need have run.",
        "steps -r 9",
        stage_options.LaplacianOptions,
        needs=("mean", "covariance", "coords"),
        stores=(),
        seeded=True,
    ),
    Stage(
        "specvols",
        "Reconstruct the spectral volumes, from which each particle's map is summed.",
        "",
        "steps",
        stage_options.SpecvolsOptions,
        needs=("mean", "laplacian"),
        stores=("specvol_[0-9][0-9][0-9].mrc", "specvols_fsc.star"),
    ),
    Stage(
        "bodies",
        "Optional: find the parts that move rigidly, and reconstruct each from all particles.",
        "`run` leaves it out. Afterwards, `reconstruct` and `movie` take --model bodies.",
        "steps",
        BodiesOptions,
        needs=("mean", "laplacian", "specvols"),
        stores=(
            "body_[0-9][0-9].mrc",
            "body_[0-9][0-9]_mask.mrc",
            "body_[0-9][0-9]_half[12].mrc",
            "body_[0-9][0-9]_fsc.star",
            *_with_companions("body_[0-9][0-9]_particles"),
            "nonrigid_[0-9][0-9][0-9].mrc",
            "bodies.bild",
            "bodies.cxc",
        ),
        seeded=True,
        planar=False,
        optional=True,
    ),
    Stage(
        "deform",
        "Optional: explain the motion as one sharp map that is deformed, and reconstruct that map from all particles.",
        "`run` leaves it out unless it is given --deform. If it helps, `reconstruct` and `movie` then use its maps.",
        "steps",
        DeformOptions,
        needs=("mean", "laplacian", "specvols"),
        stores=(
            "canonical.mrc",
            "canonical_half[12].mrc",
            "canonical_fsc.star",
            "canonical_locres.mrc",
            "mean_locres.mrc",
            "displacement.mrc",
            "displacement_error.mrc",
            *_with_companions("deform_particles"),
            "deform.bild",
            "deform.cxc",
        ),
        fallback="bodies",
        seeded=True,
        planar=False,
        optional=True,
    ),
    Stage(
        "landscape",
        "Find the states, their shares of the particles with error bars, and the free energy between them.",
        "The shares are fitted to the images by likelihood. A state is a basin of the free energy, and a continuum "
        "is reported as one.",
        "job -o landscape --maps",
        LandscapeOptions,
        needs=("specvols",),
        stores=(
            "states.star",
            "nodes.star",
            "paths.star",
            "particles.star",
            "particles_optimisation_set.star",
            "references.star",
            "landscape_[12]d.png",
            "state_[0-9][0-9][0-9].mrc",
            "nodes/node_[0-9][0-9][0-9].mrc",
            "possible.star",
            "subunits_optimisation_set.star",
            "parts.star",
            "parts/part_[0-9][0-9][0-9].mrc",
            "counts.star",
            "subunits.star",
            "subunit_states.star",
            "subunit_mask.mrc",
            "conditions.star",
            "differences.star",
            "conditions.png",
            "condition_[0-9][0-9][0-9].mrc",
            "differences/*_minus_*.mrc",
        ),
        seeded=True,
        planar=False,
        optional=True,
        own_folder=True,
    ),
    Stage(
        "deposit",
        "Write each state's half-maps, resolution, sharpened map and particles, as a journal asks for them.",
        "Without --landscape (basins) or --states (K-means groups), it does so for the job's sharpest single map.",
        "job --landscape landscape -o deposit",
        DepositOptions,
        needs=("mean",),  # and whichever later stages the job has
        stores=(
            "state_[0-9][0-9][0-9]_half[12].mrc",
            "state_[0-9][0-9][0-9]_mask.mrc",
            "state_[0-9][0-9][0-9]_sharp.mrc",
            "state_[0-9][0-9][0-9]_locres.mrc",
            "state_[0-9][0-9][0-9]_locres_filtered.mrc",
            "state_[0-9][0-9][0-9]_fsc.star",
            "state_[0-9][0-9][0-9]_fsc.xml",
            "state_[0-9][0-9][0-9]_fsc.png",
            "state_[0-9][0-9][0-9]_fsc.pdf",
            "state_[0-9][0-9][0-9]_directions.star",
            "state_[0-9][0-9][0-9]_particles.star",
            "state_[0-9][0-9][0-9]_particles.cs",
            "state_[0-9][0-9][0-9]_particles.csg",
            "state_[0-9][0-9][0-9]_particles_optimisation_set.star",
            "state_[0-9][0-9][0-9].pdb",
            "state_[0-9][0-9][0-9].cif",
            "processing.csv",
            "movements.csv",
            "methods.txt",
            "deposit.cxc",
        ),
        seeded=True,
        planar=False,
        optional=True,
        own_folder=True,
    ),
)
STAGES = {stage.name: stage for stage in _TABLE if not stage.own_folder}  # those that a job holds
DEFORM = STAGES["deform"]
LANDSCAPE = next(stage for stage in _TABLE if stage.name == "landscape")
DEPOSIT = next(stage for stage in _TABLE if stage.name == "deposit")
CHAIN = {stage.name: stage for stage in _TABLE if not stage.optional}  # those of `run`
FIRST, *_, LAST = CHAIN.values()
RUN_OPTIONS = all_options([stage_options.Presets, Chained, *(stage.options for stage in CHAIN.values()), Common])


def plan(options: dict[str, Options], planar: bool) -> list[Stage]:
    """The last stage and all that it rests on, in order."""
    wanted = {LAST.name}
    for stage in reversed(_TABLE):
        if stage.name in wanted:
            wanted.update(stage.parents(options[stage.name], planar))
    return [stage for stage in _TABLE if stage.name in wanted]


def following(name: str, planar: bool) -> Stage | None:
    """The stage of `run` that comes after this one."""
    later = list(CHAIN.values())[list(STAGES).index(name) + 1 :]
    return next((stage for stage in later if stage.planar or not planar), None)
