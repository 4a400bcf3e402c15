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

from specvols_cli.runtime import ranks, threads
from specvols_cli.stages.landscape.features import Classes
from specvols_cli.stages.landscape.likelihoods import CHUNK, Likelihoods, principal_axes, relative, with_fixed_signs

MOST_ANCHORS = 128
_MEMBER = 0.02  # the least membership at which a particle helps to split an anchor
_FEWEST = 10  # particles; an anchor with fewer holds only outliers
_CLOSEST = 0.8  # errors; two anchors this close look like one with a sixth more variance
_TELLING = 1.5  # errors; groups that differ by less along an axis overlap almost wholly there
_STRAY_WIDTH = 2  # strays scatter this many times as widely as the particles' measured places
_FIRST_STRAYS = 0.01
_ASTRAY = 0.2  # the least probability of being a stray at which a particle helps to found an anchor
_SEEDS, _BIRTH_ROUNDS = 64, 8  # strays that are tried as new anchors, and the rounds that each gets
_SEARCHED = 1.5  # nats per parameter of a new anchor: Akaike's 1, and a half because its place was searched for
_SPLIT_ROUNDS, _MOST_ROUNDS = 20, 30
_SETTLED = 0.1  # nats gained per anchor by a round, far below what any decision needs
_RIDGE = 1e-2  # a hundredth of one particle's information: keeps an emptied anchor finite


@dataclass(frozen=True)
class Anchors:
    places: NDArray  # (K, d)
    shares: NDArray  # (K,)
    strays: float = 0  # the share of the particles that belong to none

    def memberships(self, terms: NDArray, monomials: NDArray, stray_logs: NDArray) -> tuple[NDArray, NDArray]:
        """Some particles' probabilities (m, K) of each anchor, and their log likelihoods (m,)."""
        logs = np.c_[terms @ monomials, stray_logs]
        logs += np.log(np.r_[self.shares, self.strays].clip(1e-300)).astype(np.float32)
        chances, top = relative(logs)
        total = chances.sum(1)
        return chances[:, :-1] / total[:, None], top + np.log(total)


def _best_places(likelihoods: Likelihoods, sums: NDArray) -> NDArray:
    """The likeliest place for each row of summed terms: equation L.3."""
    grams, rights = likelihoods.split(sums)
    return np.linalg.solve(grams + _RIDGE * np.eye(likelihoods.d), rights[..., None])[..., 0]


def _improve(likelihoods: Likelihoods, stray_logs: NDArray, anchors: Anchors) -> tuple[Anchors, float]:
    """One round of expectation-maximisation, and the log likelihood before it."""
    monomials, count = likelihoods.monomials(anchors.places), len(anchors.shares)

    def sums(part: slice) -> NDArray:
        terms = likelihoods.terms[part]
        chances, logs = anchors.memberships(terms, monomials, stray_logs[part])
        return np.r_[logs.sum(dtype=float), len(terms), chances.sum(0, float), (chances.T @ terms).ravel()]

    total = sum(threads.each_part(sums, len(likelihoods), CHUNK), np.zeros(2 + count * (1 + len(monomials))))
    (evidence, particles), members, terms = np.split(ranks.total(total), [2, 2 + count])
    shares = members / particles
    strays = max(1 - shares.sum(), 1 / particles)
    return Anchors(_best_places(likelihoods, terms.reshape(count, -1)), shares, strays), evidence


def settle(likelihoods: Likelihoods, stray_logs: NDArray, anchors: Anchors) -> Anchors:
    """Move and weigh the anchors until the likelihood stops growing."""
    before = -np.inf
    for _ in range(_MOST_ROUNDS):
        anchors, evidence = _improve(likelihoods, stray_logs, anchors)
        if evidence - before < _SETTLED * len(anchors.shares):
            break
        before = evidence
    return anchors


def _members(likelihoods: Likelihoods, stray_logs: NDArray, anchors: Anchors) -> NDArray:
    """(m, K) every particle's memberships."""
    monomials, chances = likelihoods.monomials(anchors.places), np.empty((len(likelihoods), len(anchors.shares)), "f4")

    def fill(part: slice) -> None:
        chances[part] = anchors.memberships(likelihoods.terms[part], monomials, stray_logs[part])[0]

    threads.each_part(fill, len(likelihoods), CHUNK)
    return chances


def _near(likelihoods: Likelihoods, chances: NDArray) -> tuple[Likelihoods, NDArray]:
    """The likelihoods and memberships of the particles that may belong to one anchor."""
    near = np.flatnonzero(chances > _MEMBER)
    return replace(likelihoods, rows=likelihoods.rows[near], terms=likelihoods.terms[near]), chances[near]


def _widest(own: Likelihoods, chances: NDArray, place: NDArray) -> tuple[float, NDArray]:
    """The largest variance of an anchor's members that noise does not explain, and its direction."""
    grams, rights = own.split(np.eye(own.terms.shape[1]))
    slopes = own.terms @ (rights - grams @ place).astype(np.float32)  # b - G x
    excess = (slopes.T * chances) @ slopes - own.split(chances @ own.terms)[0]
    members = ranks.total(np.array([chances.sum(dtype=float)]))[0]
    variances, axes = np.linalg.eigh(ranks.total(excess.astype(float)) / max(members, 1))
    return max(variances[-1], 0), with_fixed_signs(axes)[:, -1]


def _split(likelihoods: Likelihoods, chances: NDArray) -> tuple[float, Anchors]:
    """Two anchors for one, with the others held still, and the log likelihood that this gains."""
    own, chances = _near(likelihoods, chances)
    place = _best_places(own, ranks.total((chances @ own.terms).astype(float)))
    variance, direction = _widest(own, chances, place)
    pair = Anchors(place + np.outer([-1, 1], direction) * np.sqrt(variance), np.full(2, 0.5))
    single = own.terms @ own.monomials(place[None])[:, 0]
    elsewhere = np.log((1 - chances).clip(1e-7) / chances) + single  # the other anchors, on the scale of this one
    for _ in range(_SPLIT_ROUNDS):
        shared, logs = replace(pair, strays=1).memberships(own.terms, own.monomials(pair.places), elsewhere)
        sums = ranks.total(np.c_[shared.sum(0, float), shared.T @ own.terms])
        pair = Anchors(_best_places(own, sums[:, 1:]), (sums[:, 0] + 1) / (sums[:, 0] + 1).sum())
    gain = np.sum(logs - single + np.log(chances), dtype=float)
    return ranks.total(np.array([gain]))[0], pair


def _price(likelihoods: Likelihoods) -> float:
    """What a new anchor must gain here in order to gain anything on held-out particles."""
    return _SEARCHED * (likelihoods.d + 1)


def _born(likelihoods: Likelihoods, stray_logs: NDArray, anchors: Anchors) -> Anchors:
    """New anchors where strays crowd together, as the members of a rare and distant state do."""
    count, monomials = likelihoods.count(), likelihoods.monomials(anchors.places)
    parts = threads.each_part(
        lambda part: anchors.memberships(likelihoods.terms[part], monomials, stray_logs[part])[1],
        len(likelihoods),
        CHUNK,
    )
    logs = np.concatenate([np.zeros(0, np.float32), *parts])
    astray = np.flatnonzero(stray_logs + np.log(anchors.strays) - logs > np.log(_ASTRAY))
    terms, logs = likelihoods.terms[astray], logs[astray, None]
    places = _best_places(likelihoods, np.concatenate(ranks.gather(terms[:_SEEDS]))[:_SEEDS])
    members = np.full(len(places), float(_FEWEST))
    for _ in range(_BIRTH_ROUNDS):  # each candidate by itself
        odds = (terms @ likelihoods.monomials(places) - logs + np.log(members / count).astype(np.float32)).clip(-30)
        chances, gains = special.expit(odds), ranks.total(np.logaddexp(0, odds).sum(0, float)) - members
        sums = ranks.total(np.c_[chances.sum(0, float), chances.T @ terms])
        members, places = sums[:, 0] + 1e-9, _best_places(likelihoods, sums[:, 1:])
    chosen: list[int] = []
    for k in np.argsort(-gains, kind="stable"):
        apart = np.linalg.norm(places[chosen] - places[k], axis=1).min(initial=np.inf) > 2 * _TELLING
        if apart and members[k] > _FEWEST and gains[k] > _price(likelihoods):
            chosen.append(k)
    return Anchors(places[chosen], members[chosen] / count)


def _grown(likelihoods: Likelihoods, stray_logs: NDArray, most: int) -> Anchors:
    """Split anchors and found new ones, while they are worth their price."""
    anchors = settle(likelihoods, stray_logs, Anchors(np.zeros((1, likelihoods.d)), np.ones(1), _FIRST_STRAYS))
    while (room := most - len(anchors.shares)) > 0:
        chances, born = _members(likelihoods, stray_logs, anchors), _born(likelihoods, stray_logs, anchors)
        splits = [_split(likelihoods, chances[:, k]) for k in range(chances.shape[1])]
        gains = np.array([gain for gain, _ in splits])
        chosen = [k for k in np.argsort(-gains, kind="stable")[:room] if gains[k] > _price(likelihoods)]
        if not (chosen or len(born.shares)):
            break
        places = [np.delete(anchors.places, chosen, 0), *(splits[k][1].places for k in chosen), born.places]
        shares = [np.delete(anchors.shares, chosen), *(splits[k][1].shares * anchors.shares[k] for k in chosen)]
        added = Anchors(np.concatenate(places)[:most], np.concatenate([*shares, born.shares])[:most], anchors.strays)
        anchors = settle(likelihoods, stray_logs, added)
    return anchors


def _thinned(anchors: Anchors, closest: float, fewest: float) -> Anchors:
    """Without the anchors whose share is below `fewest`, and with those that are closer than `closest` joined."""
    kept = anchors.shares >= min(fewest, anchors.shares.max())
    places, shares = anchors.places[kept], anchors.shares[kept]
    while len(shares) > 1:
        distances = cdist(places, places) + np.diag(np.full(len(shares), np.inf))
        if distances.min() >= closest:
            break
        pair = list(np.unravel_index(distances.argmin(), distances.shape))
        places = np.r_[np.delete(places, pair, 0), [np.average(places[pair], 0, shares[pair])]]
        shares = np.r_[np.delete(shares, pair), shares[pair].sum()]
    return Anchors(places, shares, anchors.strays)


@dataclass(frozen=True)
class Sketch:
    """The anchors, in the space that they span."""

    axes: NDArray  # (d0, d) that space, within the one that was given
    likelihoods: Likelihoods
    stray_logs: NDArray  # (m,) each particle's log likelihood as a stray
    anchors: Anchors
    variances: NDArray  # (d,) of the particles along the axes

    def classes(self, likelihoods: Likelihoods) -> Classes:
        """The anchors' members, by other likelihoods in the same space."""
        chances = _members(likelihoods, _as_strays(likelihoods, self.variances), self.anchors)
        return Classes(likelihoods.rows, chances.__getitem__, self.anchors.places)

    def scatter(self) -> float:
        """How far the particles lie from their anchors, beyond their errors, in the direction where that is most."""
        chances = _members(self.likelihoods, self.stray_logs, self.anchors)
        variances = [
            _widest(*_near(self.likelihoods, chances[:, k]), place)[0] for k, place in enumerate(self.anchors.places)
        ]
        return float(np.sqrt(np.average(variances, weights=self.anchors.shares)))


def _as_strays(likelihoods: Likelihoods, variances: NDArray) -> NDArray:
    return likelihoods.under_gaussian(_STRAY_WIDTH**2 * (variances + 1))


def sketch(given: Likelihoods, most: int = MOST_ANCHORS) -> Sketch:
    """Find the anchors, and drop the axes along which they hardly differ.

    The volumes' own errors spread the particles a little along every axis, but set no group of them apart, as even
    a rare state does.
    """
    axes, variances = principal_axes(given)
    likelihoods, fewest = given.along(axes), _FEWEST / given.count()
    stray_logs = _as_strays(likelihoods, variances)
    anchors = _grown(likelihoods, stray_logs, most)

    kept = np.ptp(_thinned(anchors, 0, fewest).places, axis=0) > _TELLING
    kept[0] = True
    axes, variances = axes[:, kept], variances[kept]
    likelihoods, closest = given.along(axes), min(_CLOSEST, np.sqrt(variances[0]))
    stray_logs = _as_strays(likelihoods, variances)
    anchors = _thinned(replace(anchors, places=anchors.places[:, kept]), closest, fewest)
    anchors = _thinned(settle(likelihoods, stray_logs, anchors), closest, fewest)
    return Sketch(axes, likelihoods, stray_logs, anchors, variances)
