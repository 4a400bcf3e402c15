"""Anchors: the fewest single conformations that explain all the images.

Their places are fitted by likelihood, so they are not drawn to the centre as posterior means are. A discrete state
gets one anchor, and a continuous motion a string of them. Lengths are in errors: that of a typical particle's
place is 1 in every direction.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import special
from scipy.spatial.distance import cdist

from specvols_cli.engine.images import passes
from specvols_cli.inference.likelihood import Equations, monomials
from specvols_cli.inference.node_prior import NodePrior, NodeSums, best_places
from specvols_cli.runtime.agreement import agreed
from specvols_cli.stages.landscape.copies import gathered
from specvols_cli.stages.landscape.features import Classes
from specvols_cli.stages.landscape.likelihoods import Likelihoods, principal_axes, with_fixed_signs

MOST_ANCHORS = 128
_MEMBER = 0.02  # the least membership at which a particle helps to split an anchor
_FEWEST = 10  # particles; an anchor with fewer holds only outliers
_CLOSEST = 0.8  # errors; two anchors this close look like one with a sixth more variance
_TELLING = 1.5  # errors; groups that differ by less along an axis overlap almost wholly there
_STRAY_WIDTH = 2  # strays scatter this many times as widely as the particles' measured places
_FIRST_STRAYS = 0.01
_ASTRAY = 0.2  # the least probability of being a stray at which a particle helps to found an anchor
_SEEDS = 64  # strays that are tried as new anchors
_BIRTH_ROUNDS = 8
_SEARCHED = 1.5  # nats per parameter of a new anchor: Akaike's 1, and a half because its place was searched for
_SPLIT_ROUNDS = 20
_MOST_ROUNDS = 30
_SETTLED = 0.1  # nats gained per anchor by a round, far below what any decision needs
_RIDGE = 1e-2  # a hundredth of one particle's information: keeps an emptied anchor finite


def _improve(likelihoods: Likelihoods, stray_logs: NDArray, anchors: NodePrior, count: int) -> tuple[NodePrior, float]:
    """One round of expectation-maximisation (equation L.3) on `count` particles, and the log likelihood before it."""
    sums = likelihoods.total(lambda block: anchors.sums(likelihoods.terms[block], stray_logs[block]))
    shares = sums.members / count
    strays = max(1 - shares.sum(), 1 / count)
    return NodePrior(best_places(sums.terms, _RIDGE), shares, strays), float(sums.evidence)


def settle(likelihoods: Likelihoods, stray_logs: NDArray, anchors: NodePrior) -> NodePrior:
    """Move and weigh the anchors until the likelihood stops growing."""
    count = likelihoods.count()
    before = -np.inf
    for _ in range(_MOST_ROUNDS):
        anchors, evidence = _improve(likelihoods, stray_logs, anchors, count)
        if evidence - before < _SETTLED * len(anchors):
            break
        before = evidence
    return anchors


def _members(likelihoods: Likelihoods, stray_logs: NDArray, anchors: NodePrior) -> NDArray:
    """(m, K) every particle's memberships."""
    return likelihoods.column(
        lambda block: anchors.memberships(likelihoods.terms[block], stray_logs[block]).chances, len(anchors)
    )


def _near(likelihoods: Likelihoods, chances: NDArray) -> tuple[Likelihoods, NDArray]:
    """The likelihoods and memberships of the particles that may belong to one anchor."""
    near = np.flatnonzero(chances > _MEMBER)
    return likelihoods.take(near), chances[near]


@agreed
def _widest(near: Likelihoods, chances: NDArray, place: NDArray) -> tuple[float, NDArray]:
    """The largest variance of an anchor's members that noise does not explain, and its direction."""
    to_slopes = near.unit_equations.plus(-place).rights.astype(np.float32)

    def sums(block: slice) -> tuple[NDArray, NDArray]:
        terms = near.terms[block]
        slopes = terms @ to_slopes  # b - G x
        from_noise = Equations.unpacked(chances[block] @ terms).grams
        return (slopes.T * chances[block]) @ slopes - from_noise, chances[block].sum(dtype=float)

    excess, members = near.total(sums)
    variances, axes = np.linalg.eigh(excess / max(float(members), 1))
    return max(variances[-1], 0), with_fixed_signs(axes)[:, -1]


def _split(likelihoods: Likelihoods, chances: NDArray) -> tuple[float, NodePrior]:
    """Two anchors for one, with the others held still, and the log likelihood that this gains."""
    near, chances = _near(likelihoods, chances)
    place = best_places(near.total(lambda block: chances[block] @ near.terms[block]), _RIDGE)
    variance, direction = _widest(near, chances, place)
    pair = NodePrior(place + np.outer([-1, 1], direction) * np.sqrt(variance), np.full(2, 0.5), strays=1)
    single = near.terms @ monomials(place[None])[:, 0]
    elsewhere = np.log((1 - chances).clip(1e-7) / chances) + single  # the other anchors, on the scale of this one
    unsplit = near.total(lambda block: np.sum(single[block] - np.log(chances[block]), dtype=float))

    def sums_under(prior: NodePrior) -> NodeSums:
        return near.total(lambda block: prior.sums(near.terms[block], elsewhere[block]))

    for _ in range(_SPLIT_ROUNDS):
        sums = sums_under(pair)
        members = sums.members + 1
        pair = NodePrior(best_places(sums.terms, _RIDGE), members / members.sum(), strays=1)
    return float(sums.evidence - unsplit), pair


def _price(likelihoods: Likelihoods) -> float:
    """What a new anchor must gain here in order to gain anything on held-out particles."""
    return _SEARCHED * (likelihoods.d + 1)


def _candidate_sums(strays: Likelihoods, logs: NDArray, candidates: NodePrior) -> NodeSums:
    """As if each candidate alone were added to the anchors, under which the strays have these log likelihoods.

    The evidence (K,) is what each gains.
    """
    log_shares = np.log(candidates.shares).astype(np.float32)

    def sums(block: slice) -> NodeSums:
        terms = strays.terms[block]
        odds = (candidates.logs(terms) - logs[block, None] + log_shares).clip(-30)
        chances = special.expit(odds)
        return NodeSums(chances.sum(0, float), chances.T @ terms, np.logaddexp(0, odds).sum(0, float))

    return strays.total(sums)


def _born(likelihoods: Likelihoods, stray_logs: NDArray, anchors: NodePrior) -> NodePrior:
    """New anchors where strays crowd together, as the members of a rare and distant state do."""
    count = likelihoods.count()
    logs = likelihoods.column(lambda block: anchors.memberships(likelihoods.terms[block], stray_logs[block]).evidence)
    astray = np.flatnonzero(stray_logs + np.log(anchors.strays) - logs > np.log(_ASTRAY))
    strays = likelihoods.take(astray)
    places = best_places(passes.leading(strays.terms, _SEEDS), _RIDGE)
    members = np.full(len(places), float(_FEWEST))
    for _ in range(_BIRTH_ROUNDS):
        sums = _candidate_sums(strays, logs[astray], NodePrior(places, members / count))
        gains = sums.evidence - members
        members = sums.members + 1e-9
        places = best_places(sums.terms, _RIDGE)

    chosen: list[int] = []
    for k in np.argsort(-gains, kind="stable"):
        apart = np.linalg.norm(places[chosen] - places[k], axis=1).min(initial=np.inf) > 2 * _TELLING
        if apart and members[k] > _FEWEST and gains[k] > _price(likelihoods):
            chosen.append(k)
    return NodePrior(places[chosen], members[chosen] / count)


def _grown(likelihoods: Likelihoods, stray_logs: NDArray, most: int) -> NodePrior:
    """Split anchors and found new ones, while they are worth their price."""
    anchors = settle(likelihoods, stray_logs, NodePrior(np.zeros((1, likelihoods.d)), np.ones(1), _FIRST_STRAYS))
    while (room := most - len(anchors)) > 0:
        born = _born(likelihoods, stray_logs, anchors)
        gains, pairs = zip(
            *(_split(likelihoods, column) for column in _members(likelihoods, stray_logs, anchors).T), strict=True
        )
        split = [k for k in np.argsort(-np.array(gains), kind="stable")[:room] if gains[k] > _price(likelihoods)]
        if not (split or len(born)):
            break
        places = [np.delete(anchors.places, split, 0), *(pairs[k].places for k in split), born.places]
        shares = [np.delete(anchors.shares, split), *(pairs[k].shares * anchors.shares[k] for k in split), born.shares]
        added = NodePrior(np.concatenate(places)[:most], np.concatenate(shares)[:most], anchors.strays)
        anchors = settle(likelihoods, stray_logs, added)
    return anchors


def _thinned(anchors: NodePrior, closest: float, fewest: float) -> NodePrior:
    """Without the anchors whose share is below `fewest`, and with those that are closer than `closest` joined."""
    kept = anchors.shares >= min(fewest, anchors.shares.max())
    places = anchors.places[kept]
    shares = anchors.shares[kept]
    while len(shares) > 1:
        distances = cdist(places, places) + np.diag(np.full(len(shares), np.inf))
        if distances.min() >= closest:
            break
        pair = list(np.unravel_index(distances.argmin(), distances.shape))
        places = np.r_[np.delete(places, pair, 0), [np.average(places[pair], 0, shares[pair])]]
        shares = np.r_[np.delete(shares, pair), shares[pair].sum()]
    return NodePrior(places, shares, anchors.strays)


@dataclass(frozen=True)
class Sketch:
    """The anchors, in the space that they span."""

    axes: NDArray  # (d0, d) that space, within the one that was given
    likelihoods: Likelihoods
    stray_logs: NDArray  # (m,) each particle's log likelihood as a stray
    anchors: NodePrior
    variances: NDArray  # (d,) of the particles along the axes

    def classes(self, likelihoods: Likelihoods) -> Classes:
        """The anchors' members, by other likelihoods in the same space."""
        chances = _members(likelihoods, _as_strays(likelihoods, self.variances), self.anchors)
        return Classes(likelihoods.rows, chances.__getitem__, self.anchors.places)

    def evidence(self) -> float:
        """The log likelihood of all particles, over that of the mean alone."""
        terms = self.likelihoods.terms
        return float(
            self.likelihoods.total(lambda block: self.anchors.sums(terms[block], self.stray_logs[block])).evidence
        )

    def distinct_anchors(self, turns: NDArray | None) -> NDArray:
        """The anchors' places (K, d), with only one of those that are turned copies of each other."""
        if turns is None:
            return self.anchors.places
        return _thinned(gathered(self.anchors, turns), _closest(self.variances), fewest=0).places

    def scatter(self) -> float:
        """How far the particles lie from their anchors, beyond their errors, in the direction where that is most."""
        chances = _members(self.likelihoods, self.stray_logs, self.anchors)
        variances = [
            _widest(*_near(self.likelihoods, chances[:, k]), place)[0] for k, place in enumerate(self.anchors.places)
        ]
        return float(np.sqrt(np.average(variances, weights=self.anchors.shares)))


def _closest(variances: NDArray) -> float:
    return min(_CLOSEST, np.sqrt(variances[0]))


def _as_strays(likelihoods: Likelihoods, variances: NDArray) -> NDArray:
    return likelihoods.under_gaussian(_STRAY_WIDTH**2 * (variances + 1))


def sketch(given: Likelihoods, most: int = MOST_ANCHORS) -> Sketch:
    """Find the anchors, and drop the axes along which they hardly differ.

    The volumes' own errors spread the particles a little along every axis, but set no group of them apart, as even
    a rare state does.
    """
    axes, variances = principal_axes(given)
    likelihoods = given.along(axes)
    fewest = _FEWEST / given.count()
    stray_logs = _as_strays(likelihoods, variances)
    anchors = _grown(likelihoods, stray_logs, most)

    kept = np.ptp(_thinned(anchors, 0, fewest).places, axis=0) > _TELLING
    kept[0] = True
    axes = axes[:, kept]
    variances = variances[kept]
    likelihoods = given.along(axes)
    closest = _closest(variances)
    stray_logs = _as_strays(likelihoods, variances)
    anchors = _thinned(replace(anchors, places=anchors.places[:, kept]), closest, fewest)
    anchors = _thinned(settle(likelihoods, stray_logs, anchors), closest, fewest)
    return Sketch(axes, likelihoods, stray_logs, anchors, variances)
