"""The `covariance` stage."""

from typing import Any

import numpy as np

from specvols_cli.analysis import diagnostics
from specvols_cli.engine import toeplitz6d
from specvols_cli.formats import user_maps
from specvols_cli.formats.particles import Particles
from specvols_cli.pipeline.input_options import Input
from specvols_cli.pipeline.session import Output, Session, stopping
from specvols_cli.pipeline.stage_options import CovarianceOptions
from specvols_cli.stages import posterior
from specvols_cli.stages.covariance import PAPER_BOX, check_box, estimate_covariance

_BLURRING_DEGREES = 1  # a pose error per axis that is worth a warning
_TRIAL_BOX = 64  # large enough to tell whether a mask is one


def check(particles: Particles, given: Input, options: CovarianceOptions) -> None:
    a = particles.acquisition
    box = given.downsample or a.box
    check_box(options.covariance_box or min(PAPER_BOX, box), box, options.method)
    if options.focus_mask:
        user_maps.read_mask(options.focus_mask, min(box, _TRIAL_BOX), a.box * a.pixel_size, a.box)


def compute(session: Session, options: CovarianceOptions) -> Output:
    mean, images, volume = session.job.require("mean"), session.images(), session.mean_map()
    found = estimate_covariance(
        images,
        volume,
        session.mean_map("mask.mrc"),
        mean["excluded"],
        mean["image_snr"],
        q=options.q,
        box=options.covariance_box,
        method=options.method,
        nuisances=options.nuisances,
        focus=session.mask(options.focus_mask) if options.focus_mask else None,
        seed=session.seed,
        stopping=stopping(options, toeplitz6d.STOPPING),
    )
    test, (q, box) = found.test, found.eigenvolumes.shape[:2]
    verdict = diagnostics.verdict(test.significant, len(test.z_scores))
    summary: dict[str, Any] = {
        "significant_components": test.significant,
        "verdict": verdict,
        "z_scores": test.z_scores.round(1).tolist(),
    }
    warnings = diagnostics.rigid_warnings(found.eigenvolumes, posterior.rigid_volumes(volume, box))
    if len(found.nuisances):
        degrees = round(float(np.degrees(np.sqrt(found.nuisance_variances[posterior.TURNS].mean()))), 2)
        summary["pose_error_degrees"] = degrees
        if degrees > _BLURRING_DEGREES:
            warnings.append(
                f"The poses are off by about {degrees:.1f} degrees per axis. That is fitted apart from the "
                "motion, but blurs the maps."
            )
    stored = ("eigenvalues", "nuisances", "nuisance_variances", "nuisance_strengths", "region")
    arrays = {name: getattr(found, name) for name in stored}
    return Output(
        arrays=arrays | {"z_scores": test.z_scores, "variance_ratios": test.variance_ratios},
        summary=summary | {"q": q, "covariance_box": box},
        warnings=warnings,
        maps={f"eigenvolume_{i:03d}.mrc": eigenvolume for i, eigenvolume in enumerate(found.eigenvolumes, 1)},
        pixel_size=images.field_of_view / box,
        solves=found.solves,
        headline=f"significant_components {test.significant}, q {q}, box {box}; {verdict}",
    )
