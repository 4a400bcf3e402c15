"""The steps of the covariance stage, on the images as they stand: fit, refine, judge, test and compare."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images import passes
from specvols_cli.engine.images.cache import Cached
from specvols_cli.engine.images.slices import Slices
from specvols_cli.engine.images.stream import Images
from specvols_cli.imaging import fourier, masks
from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.imaging.conditions import Conditions
from specvols_cli.inference import choice
from specvols_cli.inference.scene import working_images
from specvols_cli.runtime import words
from specvols_cli.runtime.progress import log
from specvols_cli.stages.components import comparison, significance
from specvols_cli.stages.components.comparison import Comparer, Comparison
from specvols_cli.stages.components.growth import LARGEST_BOX, Growth
from specvols_cli.stages.components.lowrank import Model
from specvols_cli.stages.components.merit import FACTORS_AT_FIRST
from specvols_cli.stages.components.places import Terrain
from specvols_cli.stages.components.significance import HeldOut
from specvols_cli.stages.components.surroundings import Setting, Survey, Surveyor
from specvols_cli.stages.mean import junk
from specvols_cli.stages.poses import contrast, refinement
from specvols_cli.stages.poses.appraisal import Appraisal, appraise
from specvols_cli.stages.poses.nuisances import MARGIN, RIGID
from specvols_cli.stages.poses.refinement import Refined

_BETWEEN = 0.3  # a component with a larger share between the conditions is one in which they differ


@dataclass(kw_only=True)
class Work:
    """One data set on its way through the stage. Refinement and the judgement of junk change it."""

    given: Acquisition  # refined values have been fitted to each particle's state, so they may follow it
    images: Images
    mean: NDArray
    mask: NDArray
    excluded: NDArray
    judgement: junk.Judgement | None
    box: int
    outline_limit: int
    spare_bytes: float  # half for the images, and half for a larger model
    rng: np.random.Generator
    least_variances: NDArray = field(default_factory=lambda: np.zeros(RIGID))
    appraisal: Appraisal | None = None
    refined: Refined | None = None
    samples: NDArray | None = None  # (n,) the conditions, once their molecules are known to differ

    @cached_property
    def source(self) -> Cached:
        return working_images(self.images, self.box, self.spare_bytes / 2, less=self.mean)

    @property
    def halves(self) -> NDArray:
        """Each particle's half-set, or -1."""
        return np.where(self.excluded, -1, self.images.acquisition.half)

    def molecule(self, box: int) -> NDArray:
        """The mean without the solvent's noise, which would swamp its derivatives, with room to cut it to `box`."""
        box = min(len(self.mean), box + MARGIN)
        return fourier.resize(self.mean, box) * masks.interpolate(self.mask, box)

    def growth(self, mask: NDArray, label: str, background: NDArray | None = None) -> Growth:
        """For factors within a mask, with any `background` motions as nuisances."""
        if background is None:
            background = np.zeros((0, *(self.box,) * 3), np.float32)
        quarters = choice.folds(self.images.acquisition.image, 2, self.rng)
        return Growth(
            source=self.source,
            mean=self.molecule(max(self.box, LARGEST_BOX)),
            box=self.box,
            mask=np.minimum(mask, masks.sphere(len(mask))),
            background=background,
            training=np.where(self.halves == 0, quarters, -1),
            halves=self.halves,
            rng=self.rng,
            label=label,
            spare_bytes=self.spare_bytes / 2,
            least_variances=np.pad(self.least_variances, (0, len(background))),
        )

    def refine(self, draft: Model, box: int) -> None:
        """Refine the poses at this box, if held-out particles say that it helps."""
        factors = fourier.resize(draft.factors, box)
        self.appraisal = appraise(
            self.images, self.mean, molecule=self.molecule(box), factors=factors, unseen=self.halves == 1
        )
        gains = ", ".join(f"{name} {gain:.2f}" for name, gain in vars(self.appraisal.gains).items())
        remark = "; the poses were already fitted to these images" if self.appraisal.fitted else ""
        log.debug(f"covariance: log likelihood to gain per held-out particle: {gains}{remark}")
        self.least_variances = self.appraisal.least_variances
        if not self.appraisal.worthwhile:
            return

        del self.source  # its memory is needed, and its residuals will be stale
        self.refined = refinement.refine(
            self.images,
            self.mean,
            mask=np.minimum(masks.interpolate(self.mask, box), masks.sphere(box)),
            factors=factors,
            appraisal=self.appraisal,
            excluded=self.excluded,
            judgement=self.judgement,
            outline_limit=self.outline_limit,
        )
        self.images = replace(self.images, acquisition=self.refined.adjustments.applied(self.images.acquisition))
        self.mean = self.mean + fourier.resize(self.refined.mean_change, len(self.mean))
        self.excluded = self.refined.excluded
        self.least_variances = self.refined.variances  # the images no longer show the errors that were taken out

    def judge_junk(self, model: Model) -> None:
        """Again, now by each particle's own map."""
        if not self.judgement:
            return
        projector = model.projector()

        def measure(block: Slices) -> list[NDArray]:
            return [contrast.Zones.of(projector, block, self.outline_limit).contrasts(model.prior_variances)]

        (contrasts,) = passes.tabulate(
            self.source, model.box / 2, measure, [(4,)], label="junk", given=[model.factors], dtype=float
        )
        later = junk.judge(*contrast.measured(contrasts), self.images.acquisition.image, states_known=True)
        self.judgement = self.judgement.revised(later)
        self.excluded = self.judgement.excluded

    def test(self, model: Model, label: str) -> HeldOut:
        tested = self.halves == 1
        scores = significance.measure(model, self.source, tested, self.rng, f"{label}, test")
        return significance.held_out(scores, tested, self.given, self.samples)

    def compare(
        self, model: Model, test: HeldOut, growth: Growth, conditions: Conditions
    ) -> tuple[Model, HeldOut, Comparison]:
        """The model with the differences between the grids as nuisances, and its test within the conditions."""
        comparer = Comparer(
            source=self.source,
            molecule=self.molecule(min(model.box, comparison.LARGEST_BOX)),
            region=masks.interpolate(growth.mask, min(model.box, comparison.LARGEST_BOX)),
            conditions=conditions,
            acquisition=self.given,
            halves=self.halves,
            training=growth.training,
        )
        vary_within = test.counted & (test.share_between(conditions.of_particle) < _BETWEEN)
        compared = comparer.compare(motions=model.factors[vary_within])
        if len(compared.nuisances):
            log.info("covariance: the conditions differ as grids do, in blur, size or background. That is fitted apart")
            model = model.with_nuisances(fourier.resize(compared.nuisances, model.box), least_variance=1)
        if compared.is_real:
            self.samples = conditions.of_particle
        if compared.is_real or len(compared.nuisances):
            test = self.test(model, "covariance, within conditions")

        between = test.share_between(conditions.of_particle)
        if not compared.is_real:
            test = replace(test, shares={significance.GRID: between, **test.shares})
        elif not (test.counted & (between >= _BETWEEN)).any():  # from a random start, a faint factor may be missed
            model = growth.with_factors(model, fourier.resize(compared.difference[None], model.box))
            test = self.test(model, "covariance, with the conditions' difference")
        return model, test, compared

    def background(self, mask: NDArray, label: str) -> NDArray:
        """The significant motions (k, B, B, B) within a mask."""
        growth = self.growth(mask, label)
        model = growth.grow(growth.draft(FACTORS_AT_FIRST))
        test = self.test(model, growth.label)
        log.info(f"covariance: {words.counted(test.significant, 'component varies', 'components vary')} {label}")
        kept = replace(model, factors=model.factors[test.useful])
        return growth.polish(kept, self.halves).factors if test.significant else kept.factors

    def survey(self, model: Model, test: HeldOut, setting: Setting, terrain: Terrain, focus: NDArray | None) -> Survey:
        """Where the components lie, and which of them are not the molecule's."""
        region = masks.interpolate(self.mask, model.box)
        if focus is not None:
            region = np.maximum(region, masks.interpolate(focus, model.box))
        surveyor = Surveyor(
            setting=setting,
            terrain=terrain,
            region=region,
            test=lambda rivalled: self.test(rivalled, "covariance, surroundings"),
            components_within=lambda mask: self.background(mask, "outside the mask"),
        )
        return surveyor.survey(model, test)
