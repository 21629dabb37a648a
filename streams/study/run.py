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
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.study.receiver import EPOCHS
from fleetfuse.fusion.study.scenario import STRETCHES, Scenario, Sky, build_scenario
from fleetfuse.fusion.study.starting import Starts, start_from_any_heading
from fleetfuse.fusion.study.variance import Case, Sigmas, analyse_variances
from fleetfuse.streams.local.warmup import warm_up, warm_up_carrier
from fleetfuse.streams.study.architectures import Architecture, Family
from fleetfuse.streams.study.plan import Plan
from fleetfuse.streams.study.trial import Trial

SCORED = (Sky.OPEN, Sky.CANYON, Sky.TUNNEL, Sky.JAMMING)
HEADINGS_PER_RUN = 3  # first guesses; starts are short, so there can be more of them than of runs
SATELLITE_COUNTS = (9, 4, 2)  # all, and the two cases of Zhao 5.2

Errors = dict[str, Floats]  # by architecture: m, horizontal, (epochs, grades, runs)
InLock = dict[str, Floats]  # by simulated receiver: its satellites at each epoch, over the runs


@dataclass(frozen=True)
class Study:
    plan: Plan
    scenario: Scenario
    errors: Errors
    starts: Starts | None  # only if the unscented filter was asked for
    sigmas: dict[Case, Sigmas]
    in_lock: InLock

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
    in_lock: InLock


def _trial(plan: Plan) -> Trial:
    return Trial(build_scenario(plan.seed, plan.route), plan.grades, plan.runs)


def _in_lock(trial: Trial) -> InLock:
    """With the cheapest IMU."""
    epochs = trial.scenario.times[EPOCHS]
    return {
        name: np.interp(epochs, result.times, result.locked[:, : trial.runs].sum(-1).mean(-1))
        for name, result in trial.tracking.items()
    }


def _errors(trial: Trial, architectures: Sequence[Architecture]) -> Errors:
    truth, shape = trial.scenario.position[EPOCHS, None], (-1, len(trial.grades), trial.runs)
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
    trial = _trial(plan)
    sigmas = analyse_variances(trial.scenario, cases)
    in_lock = _in_lock(trial) if any(each.family is Family.TRACKING for each in others) else {}
    return _Uncompiled(_errors(trial, others), starts, sigmas, in_lock)


def run_study(plan: Plan) -> Study:
    products = [each for each in plan.architectures if each.family is Family.PRODUCT]
    trial = _trial(plan)
    carrier = [FilterSettings(coupling="carrier") for each in products if each.name == "carrier"]
    if products and not is_cached(advance):
        # Compiling takes one core for longer than all the rest does.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            compiling = pool.submit(warm_up_carrier, carrier)
            pending = pool.submit(_run_uncompiled, plan)
            warm_up()
            compiling.result()
            errors, rest = _errors(trial, products), pending.result()
    else:
        warm_up_carrier(carrier)
        errors, rest = _errors(trial, products), _run_uncompiled(plan)
    return Study(plan, trial.scenario, errors | rest.errors, rest.starts, rest.sigmas, rest.in_lock)
