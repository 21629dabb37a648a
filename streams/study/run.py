"""Running a study."""

import multiprocessing
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fleetfuse.fusion.engine.loop import advance
from fleetfuse.fusion.jit.compiler import is_cached
from fleetfuse.fusion.jit.vectors import DOWN, Floats
from fleetfuse.fusion.study.receiver import EPOCHS
from fleetfuse.fusion.study.scenario import STRETCHES, Scenario, Sky, build_scenario
from fleetfuse.fusion.study.starting import Starts, start_from_any_heading
from fleetfuse.fusion.study.variance import Case, Sigmas, analyse_variances
from fleetfuse.streams.local.warmup import warm_up
from fleetfuse.streams.study.architectures import Architecture, Family
from fleetfuse.streams.study.plan import Plan
from fleetfuse.streams.study.trial import Trial

SCORED = (Sky.OPEN, Sky.CANYON, Sky.TUNNEL, Sky.JAMMING)
HEADINGS_PER_RUN = 3  # first guesses; starts are short, so there can be more of them than of runs
SATELLITE_COUNTS = (9, 4, 2)  # all, and the two cases of Zhao 5.2

Errors = dict[str, Floats]  # by architecture: m, horizontal, (epochs, grades, runs)


@dataclass(frozen=True)
class Study:
    plan: Plan
    scenario: Scenario
    errors: Errors
    starts: Starts | None  # only if the unscented filter was asked for
    sigmas: dict[Case, Sigmas]

    def by_run(self, architecture: str, sky: Sky) -> Floats:
        """The root mean square of the error under that sky, (grades, runs)."""
        return root_mean_square(self.errors[architecture][self.scenario.under(sky)[EPOCHS]], axis=0)

    def rms(self, architecture: str, sky: Sky) -> Floats:
        """The same over all runs, for each grade."""
        return root_mean_square(self.by_run(architecture, sky))


def root_mean_square(values: Floats, axis: int = -1) -> Floats:
    found: Floats = np.sqrt(np.mean(values**2, axis=axis))
    return found


class _Uncompiled(NamedTuple):
    errors: Errors
    starts: Starts | None
    sigmas: dict[Case, Sigmas]


def _errors(plan: Plan, architectures: Sequence[Architecture]) -> Errors:
    trial = Trial(build_scenario(plan.seed, plan.route), plan.grades, plan.runs)
    truth, shape = trial.scenario.position[EPOCHS, None], (-1, len(plan.grades), plan.runs)
    return {
        each.name: np.linalg.norm((each.run(trial) - truth)[..., :DOWN], axis=-1).reshape(shape)
        for each in architectures
    }


def _run_uncompiled(plan: Plan) -> _Uncompiled:
    """All that does not need the product's filter."""
    others = [each for each in plan.architectures if each.family is not Family.PRODUCT]
    starts = None
    if any(each.name == "unscented" for each in others):
        opening = build_scenario(plan.seed, plan.route, STRETCHES[:1])
        starts = start_from_any_heading(opening, plan.grades, HEADINGS_PER_RUN * plan.runs)
    cases = [
        Case(grade, count, carrier)
        for grade in plan.grades
        for carrier in (False, True)
        for count in SATELLITE_COUNTS
    ]
    sigmas = analyse_variances(build_scenario(plan.seed, plan.route), cases)
    return _Uncompiled(_errors(plan, others), starts, sigmas)


def run_study(plan: Plan) -> Study:
    products = [each for each in plan.architectures if each.family is Family.PRODUCT]
    if products and not is_cached(advance):
        # Compiling takes one core for longer than all the rest does.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            pending = pool.submit(_run_uncompiled, plan)
            warm_up()
            errors, rest = _errors(plan, products), pending.result()
    else:
        errors, rest = _errors(plan, products), _run_uncompiled(plan)
    scenario = build_scenario(plan.seed, plan.route)
    return Study(plan, scenario, errors | rest.errors, rest.starts, rest.sigmas)
