"""The top of the page: what was found, in plain words, and what to do next."""

from collections import Counter
from html import escape

from specvols_cli.formats.jobs import landscapes
from specvols_cli.report import markup
from specvols_cli.report.result import Result
from specvols_cli.report.states import interval

_UNTESTED = (
    "not tested: these coordinates did not come from specvols' own test, so nothing says that the motion is real."
)
_UNTESTED_STACK = "not tested: a plain stack has no poses or half-maps, so nothing says that its differences are real."
_NAMED_REASONS = 4
_NAMED_STATES = 4  # more shares than this do not read as a sentence


def answer(result: Result) -> str:
    findings = [*_meaning(result), *_states(result), *_parts(result), _exclusions(result), *_limits(result)]
    found = markup.section("What was found", markup.bullets(map(escape, findings)), _facts(result))
    steps = markup.section("What to try next", markup.bullets(_next_steps(result)))
    return f'{_verdict(result)}{_warnings(result)}<div id="answer" class="pair">{found}{steps}</div>'


def _capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def _verdict(result: Result) -> str:
    untested = _UNTESTED_STACK if result.planar else _UNTESTED
    verdict = result.covariance.verdict if result.covariance else untested
    headline, _, detail = verdict.partition(": ")
    mood = "real" if result.tested and not result.only_noise else "doubtful"
    return (
        f'<p id="verdict" class="{mood}"><strong>{escape(_capitalised(headline))}.</strong> '
        f"{escape(_capitalised(detail))}</p>"
    )


def _warnings(result: Result) -> str:
    warnings = [*result.warnings, *(result.landscape.warnings if result.landscape else ())]
    if len(warnings) > 1:
        return f'<div class="warning">{markup.bullets(map(escape, warnings))}</div>'
    return "".join(markup.paragraph(warning, "warning") for warning in warnings)


def _meaning(result: Result) -> list[str]:
    if not result.tested:
        return []
    if result.only_noise and result.samples_may_differ:
        return ["The samples may well differ, but the coordinates and the particles' maps do not show how."]
    if result.only_noise:
        return ["This does not prove the molecule rigid: a small or rare change may need more particles to show."]
    return [
        "The molecules differ from one another, by movement or by parts that come and go. A component is one pattern "
        "of change, and a single motion often needs several."
    ]


def _states(result: Result) -> list[str]:
    if result.only_noise or not result.path:
        return []
    landscape = result.landscape
    states = result.states
    sentences = []
    if landscape:
        sentences.append(_capitalised(landscape.verdict))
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


def _parts(result: Result) -> list[str]:
    """What is known of single parts of the molecule."""
    sentences = [result.laplacian.independence, *(stage.verdict for stage in (result.deform, result.bodies) if stage)]
    if result.landscape and len(result.landscape.occupancies):
        value, low, high = result.landscape.occupancies[0]
        sentences.append(f"The masked region is occupied in {value:.1%} of the particles ({interval(low, high)}).")
    if result.landscape:
        sentences += result.landscape.summaries()
    return [_capitalised(sentence) for sentence in sentences if sentence]


def _exclusions(result: Result) -> str:
    excluded = int((~result.cloud.included).sum())
    total = result.mean.particle_count
    rows = "particles" if result.molecule.max() + 1 == total else "symmetry copies"
    if not excluded:
        return f"All {total:,} {rows} were used."
    reasons = Counter(result.exclusion_counts)
    why = "; ".join(f"{reason} ({count:,})" for reason, count in reasons.most_common(_NAMED_REASONS))
    others = "; and others" if len(reasons) > _NAMED_REASONS else ""
    return f"Excluded from the fit: {excluded:,} of {total:,} {rows}, listed in excluded.star. Why: {why}{others}."


def _limits(result: Result) -> list[str]:
    """Where a limit, and not the data, set the model's size. One that is also a warning is not repeated."""
    limits = [result.covariance.search_limit if result.covariance else None, result.laplacian.r_limit]
    warned = " ".join(result.warnings).lower()
    unsaid = [limit for limit in limits if limit and limit.lower() not in warned]
    return [f"There may be more to find. {_capitalised(limit)}" for limit in unsaid]


def _facts(result: Result) -> str:
    mean = result.mean
    deformed = result.deform.resolution if result.deform else None
    facts = {
        "Box": f"{mean.box} px of {mean.pixel_size:.4g} Å",
        "Mean's resolution": mean.resolution and f"{mean.resolution:.1f} Å",
        "Deformed map's resolution": deformed and f"{deformed:.1f} Å",
        "Coordinates": result.cloud.points.shape[1],
        "Spectral images" if result.planar else "Spectral volumes": result.laplacian.r,
    }
    listed = "".join(f"<div><dt>{name}</dt><dd>{value}</dd></div>" for name, value in facts.items() if value)
    return f"<dl>{listed}</dl>"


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
    elif result.path:
        viewer = "as images" if result.planar else "at full size, for ChimeraX"
        steps.append(f"Write the movie {viewer}: {markup.command(f'specvols movie {job} -o movie')}")
    if result.path and not (result.only_noise or result.planar):
        if not result.landscape:
            landscape = markup.command(f"specvols landscape {job} -o landscape --maps")
            steps.append(f"Find the states and their shares, which this page then shows: {landscape}")
        if not result.deform:
            deform = markup.command(f"specvols deform {job}")
            steps.append(f"Get one sharp map, and its motion in Å: {deform}")
        elif result.deform.helps:
            steps.append(f"Open the job's {markup.command('canonical.mrc')}, the molecule with its motion undone.")
        if not result.bodies:
            steps.append(f"Sharpen the parts that move rigidly: {markup.command(f'specvols bodies {job}')}")
        elif result.bodies.helps:
            steps.append(f"Open the job's {markup.command('bodies.cxc')} in ChimeraX to see the sharpened parts.")
        steps.append("Draw a lasso below to take a group of particles back to your refinement.")
    if result.poses_refined:
        steps.append(f"Reconstruct from the improved poses in {markup.command('particles_refined.star')}.")
    if not result.cloud.included.all():
        steps.append(
            f"Look at the excluded particles: {markup.command(f'specvols select {job} --outliers -o outliers.star')}"
        )
    return steps or [f"Run {markup.command('specvols laplacian')} with a larger -r: one eigenvector shows no change."]
