"""Cuts on large samples, against the solves that they stand for."""

import numpy as np
import pytest
from pytest import approx

from models import inventory
from pyscpb.core.deadline import NEVER
from pyscpb.multistage.cuts import CostToGo
from pyscpb.multistage.large_sample import LargeSample
from pyscpb.multistage.stage_solver import FIRST_STATE_BOUND, solve_node
from tests.multistage import brazil
from tests.multistage.known import inventory_optimum


def test_each_outcome_takes_its_highest_plane():
    rng = np.random.default_rng(0)
    features, weights = rng.normal(size=(500, 2)), rng.dirichlet(np.ones(500))
    touching = rng.normal(size=(3, 7, 2))
    values, gradients = (touching**2).sum(axis=2), 2 * touching
    chances, steps = LargeSample(500, features, features, weights).cells(
        touching, values, gradients
    )
    means = (chances * (values + (gradients * steps).sum(axis=2))).sum(axis=1)
    planes = np.einsum("spk,ok->sop", gradients, features) - values[:, None]
    assert means == approx(planes.max(axis=2) @ weights, rel=1e-6)
    assert (means < weights @ (features**2).sum(axis=1)).all()


def test_a_plane_lies_under_the_value_at_other_states_and_noise(smps):
    """Brazil's noise multiplies the incoming inflows, so the slopes in those move with it."""
    graph, rng = brazil.continuous(3)._compile(), np.random.default_rng(0)
    node = graph.nodes[-1]

    def solved():
        states = rng.uniform(0, 2, (40, node.stage.inputs))
        values = node.values_of(np.zeros(40, int), node.noise.sampler.draw(rng, 40))
        features = node.features_of(values)
        posed = np.zeros(40, int), states, features, FIRST_STATE_BOUND, NEVER
        found = solve_node(node, [CostToGo.unknown(0)], *posed, resume=False)
        return found, states, features[:, node.sensitivity.features]

    (one, states, features), (other, far_states, far_features) = solved(), solved()
    steps = far_features - features
    at_new_noise = one.values + (node.sensitivity.gradients(one.duals, states) * steps).sum(axis=1)
    slopes = one.slopes + node.sensitivity.slope_changes(one.duals, steps)
    planes = at_new_noise + (slopes * (far_states - states)).sum(axis=1)
    assert (planes <= other.values + 1e-6 * np.abs(other.values)).all()
    assert np.isclose(planes, other.values, rtol=1e-6).any()


@pytest.mark.parametrize("seed", range(3))
def test_the_cuts_of_large_samples_bound_a_known_optimum_closely(seed, monkeypatch):
    monkeypatch.delattr("pyscpb.multistage.certificate.sampled_bound")
    result = inventory.build(6).solve(gap=0.002, confidence=0.999, seed=seed)
    assert result.status == "gap_reached"
    assert 0.998 * inventory_optimum(6) < result.details["bound"] <= inventory_optimum(6)
