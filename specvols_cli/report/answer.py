"""The top of the page: what was found, in plain words, and what to do next."""

from collections import Counter
from html import escape
from pathlib import Path

from specvols_cli.analysis.next_steps import next_steps, unused_name
from specvols_cli.formats.jobs import landscapes
from specvols_cli.report import markup
from specvols_cli.report.older import in_todays_words
from specvols_cli.report.result import Result
from specvols_cli.report.sections.moves import moves
from specvols_cli.runtime.words import capitalised

_UNTESTED = (
    "not tested: these coordinates did not come from specvols' own test, so nothing says that the motion is real."
)
_UNTESTED_STACK = "not tested: a plain stack has no poses or half-maps, so nothing says that its differences are real."
_NAMED_REASONS = 4
_NAMED_STATES = 4  # more shares than this do not read as a sentence


def answer(result: Result) -> str:
    findings = [*_meaning(result), *_states(result), *_declined(result), _exclusions(result), *_limits(result)]
    found = markup.section("What was found", markup.bullets(map(escape, findings)), _facts(result))
    where = markup.paragraph("Run the commands in the folder that holds this page.", "note")
    steps = markup.section("What to try next", markup.bullets(_next_steps(result)), where, name="next")
    return f'{_verdict(result)}{moves(result)}{_warnings(result)}<div id="answer" class="pair">{found}{steps}</div>'


def _verdict(result: Result) -> str:
    untested = _UNTESTED_STACK if result.planar else _UNTESTED
    verdict = result.covariance.verdict if result.covariance else untested
    headline, _, detail = in_todays_words(verdict).partition(": ")
    mood = "real" if result.tested and not result.only_noise else "doubtful"
    return (
        f'<p id="verdict" class="{mood}"><strong>{escape(capitalised(headline))}.</strong> '
        f"{escape(capitalised(detail))}</p>"
    )


def _warnings(result: Result) -> str:
    warnings = [*map(in_todays_words, result.warnings), *(result.landscape.warnings if result.landscape else ())]
    if len(warnings) > 1:
        return f'<div class="warning">{markup.bullets(map(escape, warnings))}</div>'
    return "".join(markup.paragraph(warning, "warning") for warning in warnings)


def _meaning(result: Result) -> list[str]:
    if not result.only_noise:
        return []
    if result.samples_may_differ:
        return ["The samples may well differ, but the coordinates and the particles' maps do not show how."]
    return ["This does not prove the molecule rigid: a small or rare change may need more particles to show."]


def _states(result: Result) -> list[str]:
    if result.only_noise or not result.path:
        return []
    landscape = result.landscape
    states = result.states
    sentences = []
    if landscape:
        sentences.append(capitalised(landscape.verdict))
    elif states:
        sentences.append(f"The particles fall into {len(states.shares)} separate states.")
    else:
        sentences.append("The particles form one cloud: either a continuous motion, or states that overlap.")
    if states:
        count = len(states.shares)
        if count <= _NAMED_STATES:
            sentences.append(f"Their shares are {', '.join(map(states.share, range(count)))}.")
        else:
            sentences.append(f"Their shares run from {states.share(0)} down to {states.share(count - 1)}.")
        sentences += ["In brackets are 95% intervals."] if landscape else []
        sentences.append(landscapes.CAVEAT)
    if result.path.closed:
        sentences.append("The main motion runs in a closed loop.")
    return [" ".join(sentences)]


def _declined(result: Result) -> list[str]:
    """The models that were tried, and that gave nothing."""
    tried = {"deform": result.deform, "bodies": result.bodies}
    return [
        f"From {name}: {in_todays_words(stage.verdict)}" for name, stage in tried.items() if stage and not stage.helps
    ]


def _exclusions(result: Result) -> str:
    excluded = int((~result.cloud.included).sum())
    rows = f"{result.mean.particle_count:,} {result.rows_noun}"
    if not excluded:
        return f"All {rows} were used."
    reasons = Counter(result.exclusion_counts)
    why = "; ".join(f"{reason} ({count:,})" for reason, count in reasons.most_common(_NAMED_REASONS))
    others = "; and others" if len(reasons) > _NAMED_REASONS else ""
    return f"Excluded from the fit: {excluded:,} of {rows}, listed in excluded.star. Why: {why}{others}."


def _limits(result: Result) -> list[str]:
    """Where a limit, and not the data, set the model's size. One that is also a warning is not repeated."""
    limits = [result.covariance.search_limit if result.covariance else None, result.laplacian.r_limit]
    warned = " ".join(result.warnings).lower()
    unsaid = [limit for limit in limits if limit and limit.lower() not in warned]
    return [f"There may be more to find. {capitalised(limit)}" for limit in unsaid]


def _facts(result: Result) -> str:
    mean = result.mean
    deformed = result.deform.resolution if result.deform else None
    facts = {
        "Box": f"{mean.box} px of {mean.pixel_size:.4g} Å",
        "Mean's resolution": mean.resolution and result.resolution(mean.resolution),
        "Sharp map's resolution": deformed and result.resolution(deformed),
        "Coordinates": result.cloud.points.shape[1],
        "Spectral images" if result.planar else "Spectral volumes": result.laplacian.r,
    }
    note = "Nyquist: the pixel size sets this resolution, and not the data. Smaller pixels may show more."
    return markup.facts(facts) + (markup.paragraph(note, "note") if "Nyquist" in str(facts) else "")


def _next_steps(result: Result) -> list[str]:
    job = result.argument
    steps = []
    if result.covariance and result.covariance.may_be_merged:
        steps.append(f"If samples were merged, name them with {markup.command('--conditions')}, as the verdict says.")
    if result.only_noise:
        steps.append(
            f"If you expect one part to move, run again with {markup.command('--focus-mask')} and a generous mask "
            "around it. That makes the test more sensitive there."
        )
        steps.append("Add particles, such as those that a 3D classification set aside: it may have removed the motion.")
    elif not result.path:
        steps.append(f"Run again with a larger {markup.command('-r')}: one spectral volume shows no change.")
    for step in next_steps(result.job, Path(job)):
        steps.append(f"{escape(capitalised(step.purpose))}: {markup.command(step.command)}")
    stages = {"deform.cxc": result.deform, "bodies.cxc": result.bodies}
    if scripts := [markup.command(name) for name, stage in stages.items() if stage and stage.helps]:
        steps.append(f"Open {' or '.join(scripts)} in ChimeraX, for the sharp maps and their arrows.")
    if result.shows_motion:
        steps.append("Draw a lasso below to take a group of particles back to your refinement.")
    if result.poses_refined:
        steps.append(f"Reconstruct from the improved poses in {markup.command('particles_refined.star')}.")
    if not (result.cloud.included.all() or result.planar):
        select = f"specvols select {job} --outliers -o {unused_name(result.job, 'outliers.star')}"
        steps.append(f"Look at the excluded particles: {markup.command(select)}")
    return steps
