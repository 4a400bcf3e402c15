"""Mixtures over nodes, against direct sums."""

import numpy as np
import pytest
from scipy import special

from specvols_cli.inference import node_prior
from specvols_cli.inference.likelihood import Equations
from specvols_cli.inference.node_prior import NodePrior


@pytest.mark.parametrize("temperature", [1, 2])
def test_memberships_are_bayes_rule_with_a_flattened_likelihood(temperature):
    rng = np.random.default_rng(0)
    logs, shares = 1000 + 5 * rng.standard_normal((7, 4)), rng.dirichlet(np.ones(4))
    chances, evidence = node_prior.memberships(logs, shares, temperature)
    assert chances == pytest.approx(special.softmax(logs / temperature + np.log(shares), 1), abs=1e-9)
    assert evidence == pytest.approx(special.logsumexp(logs / temperature, 1, shares))


def test_reweighing_is_changing_the_prior():
    rng = np.random.default_rng(1)
    logs, (first, second) = rng.standard_normal((7, 4)), rng.dirichlet(np.ones(4), 2)
    before, after = node_prior.memberships(logs, first), node_prior.memberships(logs, second)
    chances, gained = node_prior.reweighed(before.chances, second / first)
    assert chances == pytest.approx(after.chances) and before.evidence + gained == pytest.approx(after.evidence)


def test_expectation_maximisation_finds_the_nodes_beside_strays():
    rng, n = np.random.default_rng(2), 6000
    true = np.array([[-2.0, 0], [2, 1]])
    kinds = rng.choice(3, n, p=[0.6, 0.3, 0.1])
    places = np.where(kinds[:, None] == 2, rng.normal(0, 8, (n, 2)), true[kinds % 2])
    equations = Equations(np.tile(np.eye(2), (n, 1, 1)), places + rng.standard_normal((n, 2)))
    stray_logs = equations.posterior(np.full(2, 64.0)).gain
    prior = NodePrior(0.3 * true, np.array([0.45, 0.45]), strays=0.1)
    for _ in range(20):
        sums = prior.sums(equations.packed(), stray_logs)
        prior = NodePrior(node_prior.best_places(sums.terms, 0), sums.members / n, 1 - sums.members.sum() / n)
    assert prior.places == pytest.approx(true, abs=0.08) and prior.shares == pytest.approx([0.6, 0.3], abs=0.02)
