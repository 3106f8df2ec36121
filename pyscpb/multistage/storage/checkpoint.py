"""The checkpoint of a run of SDDP: its cuts and their trial points, in the usual file."""

from __future__ import annotations

import time
from dataclasses import asdict, replace
from typing import Any

from pyscpb.core.errors import DataError, ModelError, warn
from pyscpb.core.files import check_writable, checked_path
from pyscpb.core.records import packed, unpacked
from pyscpb.multistage.run import Run
from pyscpb.multistage.sddp import Trials
from pyscpb.multistage.storage.identity import ordered_identity
from pyscpb.multistage.storage.policy import policy_data, policy_from
from pyscpb.multistage.training import LARGEST_SIZE, Training
from pyscpb.runtime.checkpoints.file import ADVICE, digest, read_file, unusable, write_file
from pyscpb.runtime.checkpoints.fingerprint import Fingerprint
from pyscpb.runtime.checkpoints.journal import source_digest

_PAUSE = 5.0  # seconds between two writes, at least
_WRITING_SHARE = 0.05  # of the run's time


class Checkpoint:
    """Cuts are taken as they are only for the same laws, sample and risk.

    Else they are made anew.
    """

    def __init__(self, run: Run, training: Training) -> None:
        graph, options, risk = run.graph, run.options, run.risk
        self._graph, self._training, self._deadline = graph, training, run.deadline
        self._units = [graph.units[graph.incoming(k)] for k in range(len(graph.nodes))]
        self._next_write, self._saved_at = 0.0, 0
        self._path = None if options.checkpoint is None else checked_path(options.checkpoint)
        if self._path is not None:
            check_writable(self._path)
            model = Fingerprint.of(graph.problem)
            self._model = replace(
                model, digest=digest([model.digest, ordered_identity(graph.horizon)])
            )
            self._settings = digest(
                [options.seed, graph.problem.sampler.design, risk and asdict(risk)]
            )

    def save(self, when_due: bool = False) -> None:
        began, graph, training = time.monotonic(), self._graph, self._training
        if (
            self._path is None
            or (when_due and began < self._next_write)
            or training.solves in (0, self._saved_at)
        ):
            return
        steps = {
            "settings": self._settings,
            "progress": [training.size, training.paths, training.solves],
            "policy": policy_data(graph, training.policy()),
            "points": [
                [packed(each.telling_points() * unit) for each in stage]
                for stage, unit in zip(training.method.costs_to_go[:-1], self._units, strict=True)
            ],
        }
        content = {
            "release": source_digest(),
            "model": self._model.as_data(),
            "best": None,
            "origin": None,
        }
        try:
            write_file(self._path, {**content, "steps": {"multistage": steps}})
            self._saved_at = training.solves
        except DataError as error:
            warn(f"{error} The run goes on, and the checkpoint falls behind.")
        self._next_write = began + max((time.monotonic() - began) / _WRITING_SHARE, _PAUSE)

    def resume(self) -> None:
        if self._path is None or not self._path.exists():
            return
        data, graph, training = read_file(self._path), self._graph, self._training
        try:
            model = data["format_version"] > 1 and Fingerprint.from_data(data["model"])
            if not (model and self._model.matches(model)):
                raise DataError(f"The checkpoint {self._path} belongs to another model. {ADVICE}")
            saved = data["steps"]["multistage"]
            policy, trials = policy_from(graph, saved["policy"]), self._trials(saved["points"])
            size, paths, solves = map(int, saved["progress"])
        except (LookupError, TypeError, ValueError, ModelError) as error:
            raise unusable(self._path, "it is damaged") from error
        training.resume(min(size, LARGEST_SIZE), paths, solves)
        training.method.state_bound = policy.state_bound
        is_same = self._model.vouches_for(model) and saved["settings"] == self._settings
        if is_same and data["release"] == source_digest():
            for stage, costs_to_go, points in zip(
                training.method.costs_to_go, policy.costs_to_go, trials, strict=False
            ):
                for regime, cost_to_go in enumerate(costs_to_go):
                    stage[regime] = (
                        cost_to_go.with_points(points[regime]) if regime in points else cost_to_go
                    )
        else:
            training.resample(training.size, self._deadline, trials)

    def _trials(self, saved: list[list[dict[str, Any]]]) -> Trials:
        return [
            {
                regime: unpacked(own, len(unit)) / unit
                for regime, own in enumerate(stage)
                if own["rows"]
            }
            for stage, unit in zip(saved, self._units, strict=True)
        ]
