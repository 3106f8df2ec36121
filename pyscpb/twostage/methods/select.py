"""The one place that turns a value of `method=` into a `Method`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyscpb.core.errors import ModelError
from pyscpb.reformulation.problem import Problem
from pyscpb.runtime.options import Options
from pyscpb.twostage.enclosure import enclosures
from pyscpb.twostage.methods.auto import AutoMethod
from pyscpb.twostage.methods.enclosed import EnclosedMethod
from pyscpb.twostage.methods.exact import ExactMethod
from pyscpb.twostage.methods.method import SAA, Auto, Extensive, Method, Settings
from pyscpb.twostage.methods.saa import SAAMethod
from pyscpb.twostage.sa.settings import PAPER_METHODS, RSA, SCPB, SDA
from pyscpb.twostage.sa.two_stage import StochasticApproximation
from pyscpb.twostage.saa.routes import is_enumerable

METHODS: dict[str, Settings] = {
    "auto": Auto(),
    **PAPER_METHODS,
    "saa": SAA(),
    "extensive": Extensive(),
}
# Each class of settings, with what makes its method from them.
_MAKERS: dict[type, Callable[[Any], Method]] = {
    Auto: AutoMethod,
    SAA: SAAMethod,
    Extensive: lambda settings: ExactMethod(extensive=True),
    SCPB: StochasticApproximation,
    RSA: StochasticApproximation,
    SDA: StochasticApproximation,
}


def settings_from(given: object) -> Settings:
    """Return the settings that a value of `method=` stands for, or refuse it."""
    if isinstance(given, Settings):
        return given
    if isinstance(given, str) and given.lower() in METHODS:
        return METHODS[given.lower()]
    raise ModelError(
        f"The method {given!r} is not known. Choose one of {', '.join(METHODS)}, or pass settings "
        "such as pyscpb.SCPB(rule=1)."
    )


def method_for(settings: Settings, problem: Problem, options: Options) -> Method:
    """Return the method for these settings.

    By default, a problem is solved exactly if it has few scenarios and the budget allows. A long
    stage with continuous costs is enclosed between two such problems.
    """
    if settings == Auto() and is_enumerable(problem):
        count = problem.sampler.scenario_count or 0
        if options.max_samples is None or count <= options.max_samples:
            return ExactMethod(extensive=False)
    if settings == Auto() and (found := enclosures(problem, options)):
        return EnclosedMethod(found)
    return next(make for kind, make in _MAKERS.items() if isinstance(settings, kind))(settings)
