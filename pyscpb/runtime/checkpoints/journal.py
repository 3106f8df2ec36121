"""What a run keeps in its checkpoint: a journal of finished steps, and its best decision.

A step is filed under a digest of its name and inputs. Runs are repeatable, so a run that is started
again asks for the same steps and replays them, and a run with other settings uses those that it
shares. Another version of the library may mean something else by a step. It therefore drops the
steps, and goes on from the best decision.

A distribution that is code, such as a user's sampler, may have changed unseen. Only the steps of
the search are then kept, and no feasibility cut, so every figure of the result is computed anew.
"""

from __future__ import annotations

import json
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from typing import Any

from pyscpb.core.cuts import FeasibilityCuts
from pyscpb.core.errors import warn
from pyscpb.core.records import decode, encode
from pyscpb.reformulation.problem import Problem
from pyscpb.runtime.checkpoints import version_1
from pyscpb.runtime.checkpoints.file import LARGEST_FILE, Checkpoint, Stored, digest
from pyscpb.runtime.checkpoints.fingerprint import Fingerprint
from pyscpb.runtime.checkpoints.saved_decision import SavedDecision

_STEP_BYTES = LARGEST_FILE * 3 // 4  # the rest is for keys, decisions and the fingerprint
# These steps only propose a decision. `_enter` is an entrant of SCPB's stepsize race.
_SEARCH_STEPS = frozenset({"start", "_enter", "round", "answers"})


class Journal:
    """The finished steps of a two-stage run by their `key`, and its best decision.

    If the checkpoint has no path, nothing is kept. `settings` are what any step may depend on.

    `origin` is the decision that another version of the library left in the file, if there is one.
    It stays in the file, since the steps that follow from it can be replayed only from it.
    `replayed_unchecked` tells that steps were replayed although a distribution may have changed.
    """

    def __init__(
        self, checkpoint: Checkpoint, problem: Problem, settings: object, keep_units: bool
    ) -> None:
        self.origin: SavedDecision | None = None
        self._best: SavedDecision | None = None
        self._checkpoint, self._path = checkpoint, checkpoint.path
        self._settings, self._room = [settings, keep_units], _STEP_BYTES
        self._steps: dict[str, Any] = {}
        self._stored: frozenset[str] = frozenset()
        self._search_only = self.replayed_unchecked = False
        if self._path is not None:
            self._names = [variable.name for variable in problem.first_labels.variables]
            model = Fingerprint.of(problem)
            self._search_only = None in model.distributions
            if (stored := checkpoint.open(model, self._content)) is not None:
                self._load(self._path, stored, problem, keep_units)

    def key(self, name: str, inputs: object) -> str:
        """Return the key of a step, or an empty one if the step is not to be kept."""
        if self._path is None or (self._search_only and name not in _SEARCH_STEPS):
            return ""
        return digest(encode([name, self._settings, inputs]))

    def __contains__(self, key: str) -> bool:
        return key in self._steps

    def __getitem__(self, key: str) -> Any:
        self.replayed_unchecked |= self._search_only and key in self._stored
        return decode(self._steps[key])

    def __setitem__(self, key: str, outcome: object) -> None:
        if not key or self._room < 0 or (self._search_only and _holds_cuts(outcome)):
            return
        data = encode(outcome)
        self._room -= len(json.dumps(data))
        if self._room < 0:
            warn(f"The checkpoint {self._path} is full. From here on it keeps only the decision.")
            return
        self._steps[key] = data
        self._checkpoint.changed()

    def offer(self, decision: SavedDecision, certified: bool = False) -> None:
        """Keep a decision that met its gap, or that took no fewer samples than the one kept."""
        if self._path is None:
            return
        if certified or self._best is None or decision.samples >= self._best.samples:
            generation = 0 if self.origin is None else self.origin.generation
            self._best = replace(decision, generation=generation)
            self._checkpoint.changed()

    def _content(self) -> dict[str, Any]:
        return {
            "best": self._best and self._best.as_data(self._names),
            "origin": self.origin and self.origin.as_data(self._names),
            "steps": self._steps,
        }

    def _load(self, path: Path, stored: Stored, problem: Problem, keep_units: bool) -> None:
        data = stored.data
        with self._checkpoint.reading():
            if data["format_version"] == 1:
                self._best = version_1.best_decision(data, problem, keep_units)
            else:
                self._best, self.origin = (
                    data[key] and SavedDecision.from_data(data[key], self._names)
                    for key in ("best", "origin")
                )
        if not stored.has_same_distributions:
            self._best = self._best and self._best.with_cuts_that_hold(problem.sampler)
            self.origin = self.origin and self.origin.with_cuts_that_hold(problem.sampler)
        if stored.is_same_release:
            self._steps = dict(data["steps"])
            self._stored = frozenset(self._steps)
            self._room -= path.stat().st_size
        elif self._best is not None:
            self._best = self.origin = replace(self._best, generation=self._best.generation + 1)
            warn(f"Another release of pyscpb wrote {path}. The run goes on from its best decision.")


def _holds_cuts(outcome: object) -> bool:
    if isinstance(outcome, FeasibilityCuts):
        return len(outcome) > 0
    if is_dataclass(outcome):
        return any(_holds_cuts(getattr(outcome, field.name)) for field in fields(outcome))
    return isinstance(outcome, list | tuple) and any(map(_holds_cuts, outcome))
