"""The architectures that a study can compare. A new one is an entry of `ARCHITECTURES`."""

from collections.abc import Callable
from enum import StrEnum
from functools import partial
from typing import NamedTuple

import numpy as np

from fleetfuse.fusion.jit.vectors import Floats
from fleetfuse.fusion.study import textbook
from fleetfuse.fusion.study.receiver import EPOCHS, coasted
from fleetfuse.streams.study import product
from fleetfuse.streams.study.trial import Trial


class Family(StrEnum):
    """Architectures compare like for like only within one."""

    RECEIVER = "No IMU"
    PRODUCT = "fleetfuse as it is"
    TEXTBOOK = "Textbook filters"
    TRACKING = "Inside the receiver"


class Architecture(NamedTuple):
    name: str  # on the command line
    title: str  # as it stands within a sentence
    family: Family
    rival: str | None  # the name of the architecture that the answer sets it against
    description: str
    run: Callable[[Trial], Floats]  # the position at each whole second, (epochs, rows, 3)


def _receiver_alone(trial: Trial) -> Floats:
    return np.tile(coasted(trial.reception.fixes), (1, len(trial.grades), 1))


def _textbook(trial: Trial, chosen: textbook.Filter) -> Floats:
    problem = textbook.aligned_problem(trial.scenario, trial.imus, trial.reception.fixes)
    return textbook.solve(chosen, problem).position


def _tracking(trial: Trial, receiver: str) -> Floats:
    result = trial.tracking[receiver]
    nearest = np.searchsorted(result.times, trial.scenario.times[EPOCHS])
    return trial.scenario.position[EPOCHS, None] + result.error[nearest]


ARCHITECTURES = (
    Architecture(
        "receiver",
        "the receiver alone",
        Family.RECEIVER,
        None,
        "A fix from each second's ranges, carried on at its last velocity where there is none.",
        _receiver_alone,
    ),
    Architecture(
        "loose",
        "loose coupling",
        Family.PRODUCT,
        "receiver",
        "fleetfuse's default: the IMU and the receiver's fixes.",
        partial(product.run_product, coupling="loose", tables=product.fixes),
    ),
    Architecture(
        "tight",
        "tight coupling",
        Family.PRODUCT,
        "loose",
        "fleetfuse with the satellites' ranges. It needs a receiver that gives them out.",
        partial(product.run_product, coupling="tight", tables=product.ranges),
    ),
    Architecture(
        "carrier",
        "carrier phase",
        Family.PRODUCT,
        "tight",
        "fleetfuse with code and phase on two frequencies. It needs a base station 5 km away too.",
        partial(product.run_product, coupling="carrier", tables=product.carrier),
    ),
    Architecture(
        "closed-loop",
        "closed-loop correction",
        Family.TEXTBOOK,
        None,
        "A 15-state extended Kalman filter on the fixes, which corrects the strapdown each second.",
        partial(_textbook, chosen=textbook.closed_loop),
    ),
    Architecture(
        "open-loop",
        "open-loop correction",
        Family.TEXTBOOK,
        "closed-loop",
        "The same filter, correcting only the output of a strapdown that runs free.",
        partial(_textbook, chosen=textbook.open_loop),
    ),
    Architecture(
        "unscented",
        "the unscented filter",
        Family.TEXTBOOK,
        "closed-loop",
        "A strapdown for each sigma point, and a heading error that may be of any size.",
        partial(_textbook, chosen=textbook.unscented),
    ),
    Architecture(
        "ordinary-loops",
        "ordinary tracking",
        Family.TRACKING,
        None,
        "Each satellite has its own tracking loops, whose ranges feed a tightly coupled filter.",
        partial(_tracking, receiver="ordinary loops"),
    ),
    Architecture(
        "aided-loops",
        "aided tracking",
        Family.TRACKING,
        "ordinary-loops",
        "The inertial velocity steers those loops, so they can be narrower.",
        partial(_tracking, receiver="aided loops"),
    ),
    Architecture(
        "deep",
        "deep coupling",
        Family.TRACKING,
        "ordinary-loops",
        "There are no loops: the filter itself steers every correlator.",
        partial(_tracking, receiver="deep coupling"),
    ),
)
