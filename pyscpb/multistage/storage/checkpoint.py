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
        problem, options, risk = run.problem, run.options, run.risk
        self._problem, self._training, self._deadline = problem, training, run.deadline
        self._units = [problem.units[problem.incoming(k)] for k in range(len(problem.steps))]
        self._next_write, self._saved_at = 0.0, 0
        self._path = None if options.checkpoint is None else checked_path(options.checkpoint)
        if self._path is not None:
            check_writable(self._path)
            model = Fingerprint.of(problem.problem)
            self._model = replace(
                model, digest=digest([model.digest, ordered_identity(problem.horizon)])
            )
            self._settings = digest(
                [options.seed, problem.problem.sampler.design, risk and asdict(risk)]
            )

    def save(self, when_due: bool = False) -> None:
        began, problem, training = time.monotonic(), self._problem, self._training
        if (
            self._path is None
            or (when_due and began < self._next_write)
            or training.solves in (0, self._saved_at)
        ):
            return
        steps = {
            "settings": self._settings,
            "progress": [training.size, training.paths, training.solves],
            "policy": policy_data(problem, training.policy()),
            "points": [
                [packed(each.telling_points() * unit) for each in stage]
                for stage, unit in zip(training.method.futures[:-1], self._units, strict=True)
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
        data, problem, training = read_file(self._path), self._problem, self._training
        try:
            model = data["format_version"] > 1 and Fingerprint.from_data(data["model"])
            if not (model and self._model.matches(model)):
                raise DataError(f"The checkpoint {self._path} belongs to another model. {ADVICE}")
            saved = data["steps"]["multistage"]
            policy, trials = policy_from(problem, saved["policy"]), self._trials(saved["points"])
            size, paths, solves = map(int, saved["progress"])
        except (LookupError, TypeError, ValueError, ModelError) as error:
            raise unusable(self._path, "it is damaged") from error
        training.resume(min(size, LARGEST_SIZE), paths, solves)
        training.method.reach = policy.reach
        is_same = self._model.vouches_for(model) and saved["settings"] == self._settings
        if is_same and data["release"] == source_digest():
            for stage, futures, points in zip(
                training.method.futures, policy.futures, trials, strict=False
            ):
                for node, future in enumerate(futures):
                    stage[node] = future.with_points(points[node]) if node in points else future
        else:
            training.resample(training.size, self._deadline, trials)

    def _trials(self, saved: list[list[dict[str, Any]]]) -> Trials:
        return [
            {node: unpacked(own, len(unit)) / unit for node, own in enumerate(stage) if own["rows"]}
            for stage, unit in zip(saved, self._units, strict=True)
        ]
