"""The checkpoint of a multistage run: its cuts, trial points, rare events and tree incumbent."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pyscpb.core.records import decode, encode, packed, unpacked
from pyscpb.multistage.context import MultistageContext
from pyscpb.multistage.policy import Level, MultistagePolicy
from pyscpb.multistage.samples import LARGEST_SIZE
from pyscpb.multistage.sddp import Trials
from pyscpb.multistage.storage.identity import ordered_identity
from pyscpb.multistage.storage.policy import has_same_stages, policy_data, policy_from
from pyscpb.multistage.training import Training
from pyscpb.runtime.checkpoints.file import digest
from pyscpb.runtime.checkpoints.fingerprint import Fingerprint
from pyscpb.uncertainty.proposal import TRUE_DISTRIBUTION


class TrainingCheckpoint:
    """Keeps a training in the run's checkpoint, and resumes it from there.

    Cuts are taken as they are only for the same distributions, sample and risk. Otherwise they are
    made anew at their trial points. `tree` is the best solution of the whole tree, if there is one.
    """

    def __init__(self, context: MultistageContext, training: Training) -> None:
        graph, risk, self._run = context.graph, context.risk, context.run
        self._graph, self._training, self._file = graph, training, context.run.checkpoint
        self._units = [graph.units[graph.incoming(k)] for k in range(len(graph.nodes))]
        self._settings = digest(
            [
                self._run.options.seed,
                graph.sampler.design,
                risk and risk.as_data(),
                *graph.opening.tolist(),
            ]
        )
        self._saved_at = 0
        self.tree: Sequence[Level] = ()

    def resume(self) -> None:
        """Open the checkpoint, and take over the training that it holds."""
        graph, training = self._graph, self._training
        if self._file.path is None:
            return
        model = Fingerprint.of(graph.problem)
        model = replace(model, digest=digest([model.digest, ordered_identity(graph.horizon)]))
        if (stored := self._file.open(model, self._content)) is None:
            return
        with self._file.reading():
            saved = stored.data["steps"]["multistage"]
            if not (stored.is_same_release or has_same_stages(graph, saved["policy"])):
                return  # its states were sums that held a big-M, so the training begins anew
            policy, trials = policy_from(graph, saved["policy"]), self._trials(saved["points"])
            size, paths, solves = map(int, saved["progress"])
            if "tree" in saved:
                self.tree = policy_from(graph, saved["tree"]).tree
            is_same = stored.has_same_distributions and saved["settings"] == self._settings
            is_same &= stored.is_same_release
            proposal = decode(saved["rare_events"]) if is_same else TRUE_DISTRIBUTION
            sampled = decode(saved["sampled"]) if is_same and "sampled" in saved else proposal
        training.resume(min(size, LARGEST_SIZE), paths, solves, sampled)
        training.proposal = proposal
        training.method.state_bound = policy.state_bound
        if is_same:
            training.method.has_valid_cuts = saved.get("valid", True)
            for own, saved_cuts, points in zip(
                training.method.costs_to_go, policy.costs_to_go, trials, strict=False
            ):
                for regime, cuts in enumerate(saved_cuts):
                    own[regime] = cuts.with_points(points[regime]) if regime in points else cuts
        else:
            training.resample(training.size, self._run.deadline_at(1.0), trials)

    def changed(self) -> None:
        """Mark the checkpoint as due for writing, if the training has gone on.

        A training that has no bound yet must not replace a stored one.
        """
        if self._training.solves != self._saved_at and math.isfinite(self._training.method.bound):
            self._saved_at = self._training.solves
            self._file.changed()

    def keep_tree(self, tree: Sequence[Level]) -> None:
        """Keep a solution of the whole tree, from which its next solve can start."""
        self.tree = tree
        self._file.changed()

    def _content(self) -> dict[str, Any]:
        training = self._training
        saved: dict[str, Any] = {
            "rare_events": encode(training.proposal),
            "sampled": encode(training.sampled_events),
            "settings": self._settings,
            "progress": [training.size, training.paths, training.solves],
            "valid": training.method.has_valid_cuts,
            "policy": policy_data(self._graph, training.policy(), with_points=False),
            "points": [
                [packed(each.active_points() * unit) for each in stage]
                for stage, unit in zip(training.method.costs_to_go[:-1], self._units, strict=True)
            ],
        }
        if self.tree:
            saved["tree"] = policy_data(self._graph, MultistagePolicy([], 0.0, self.tree))
        return {"steps": {"multistage": saved}}

    def _trials(self, saved: list[list[dict[str, Any]]]) -> Trials:
        return [
            {
                regime: unpacked(own, len(unit)) / unit
                for regime, own in enumerate(stage)
                if own["rows"]
            }
            for stage, unit in zip(saved, self._units, strict=True)
        ]
