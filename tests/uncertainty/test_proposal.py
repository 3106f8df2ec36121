"""Weighted draws from a proposal have the true distribution."""

import numpy as np
import pytest
from pytest import approx
from scipy.special import ndtr, ndtri

from pyscpb.uncertainty.designs import DESIGNS, uniforms
from pyscpb.uncertainty.proposal import Proposal, RareEvent, Tilt

DIAGONAL = np.array([0.6, 0.8])
ATOM = Tilt([2], np.ones(1), np.array([0, 0.3, 0.3 + 1e-9, 1]), np.array([0, 1.0, 0]))
LOW = Tilt([0], -np.ones(1), np.array([0, 1 - 1e-6, 1]), np.array([0.5, 0.5]))
FAR = Tilt([0, 1], DIAGONAL, np.array([0, ndtr(5), 1]), np.array([0, 1.0]))
PROPOSAL = Proposal([RareEvent([ATOM], 1.0), RareEvent([LOW], 1.0), RareEvent([FAR, ATOM], 1.0)])


@pytest.mark.parametrize("design", DESIGNS)
def test_plain_weighted_means_give_the_true_probabilities(design):
    cube, ratios = PROPOSAL.transform(uniforms(design, np.random.default_rng(0), 2**16, 4))
    atom, scores = (cube[:, 2] >= 0.3) & (cube[:, 2] < 0.3 + 1e-9), ndtri(cube[:, :2])
    far, across = scores @ DIAGONAL > 5, scores @ [0.8, -0.6] > 1
    events = [cube[:, 1] < 2, cube[:, 1] < 0.25, atom, cube[:, 0] < 5e-7, far & atom & across]
    truths = [1, 0.25, 1e-9, 5e-7, ndtr(-5) * 1e-9 * ndtr(-1)]
    # The rarest has 1,700 draws, so this is four standard errors.
    assert [(ratios * event).mean() for event in events] == approx(truths, rel=0.1, abs=0)
    assert ratios.max() <= 2 + 1e-12


def test_an_event_that_is_found_again_is_merged():
    deeper = Tilt([0], -np.ones(1), LOW.edges, np.array([0.1, 0.9]))
    merged = PROPOSAL.with_events([RareEvent([deeper], 3.0)])
    assert len(merged.events) == 3
    assert merged.events[1].tilts[0].masses == approx([0.3, 0.7])
    assert not PROPOSAL.covers(RareEvent([Tilt([0], np.ones(1), LOW.edges, LOW.masses)], 1.0))
