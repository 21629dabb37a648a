"""The study's answer in sentences, worked out from its figures."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from fleetfuse.fusion.jit.vectors import Floats
from fleetfuse.fusion.study.scenario import Sky
from fleetfuse.fusion.study.starting import FOUND_WITHIN
from fleetfuse.streams.study.architectures import Architecture, Family
from fleetfuse.streams.study.run import SCORED, Study, root_mean_square

PLACES = {
    Sky.OPEN: "under open sky",
    Sky.CANYON: "in the canyon",
    Sky.TUNNEL: "in the tunnel",
    Sky.JAMMING: "under jamming",
}
# A change counts if it is so many times and so many metres, and this share of the runs agrees.
# Less is a trifle, or may be luck.
CLEAR_RATIO, CLEAR_METRES, CLEAR_SHARE = 1.3, 0.3, 0.75
START_DEADLINE = 60  # s from switching on, by which a heading counts as found

Tone = Literal["gain", "same", "note", "bad"]


class Finding(NamedTuple):
    subject: str
    text: str
    tone: Tone


def figure(value: float) -> str:
    """About two digits."""
    return (
        f"{value:,.0f}" if value >= 9.95 else f"{value:.1f}" if value >= 0.095 else f"{value:.3f}"
    )


def listed(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def capitalised(text: str) -> str:
    return text[0].upper() + text[1:]


def _metres(by_run: Floats) -> str:
    return figure(float(root_mean_square(by_run)))


def _is_much_less(errors: Floats, others: Floats) -> bool:
    error, other = float(root_mean_square(errors)), float(root_mean_square(others))
    return other > max(error * CLEAR_RATIO, error + CLEAR_METRES)


def compared(subject: str, before: Mapping[Sky, Floats], after: Mapping[Sky, Floats]) -> Finding:
    """What a change does to the error under each sky, which is given for each run."""
    better: list[str] = []
    worse: list[str] = []
    unsure: list[str] = []
    for sky in before:
        change = f"from {_metres(before[sky])} to {_metres(after[sky])} m {PLACES[sky]}"
        for less, more, sure in (after[sky], before[sky], better), (before[sky], after[sky], worse):
            if _is_much_less(less, more):
                (sure if np.mean(less < more) >= CLEAR_SHARE else unsure).append(change)
    sentences = [
        template.format(listed(changes))
        for template, changes in (
            ("Cuts the error {}.", better),
            ("Raises the error {}.", worse),
            ("The error goes {}, but the runs disagree.", unsure),
        )
        if changes
    ]
    if len(better + worse + unsure) < len(before):
        sentences.append(f"Little difference {'elsewhere' if sentences else 'anywhere'}.")
    tone: Tone = "note" if better and worse else "gain" if better else "bad" if worse else "same"
    return Finding(subject, " ".join(sentences), tone)


def _by_sky(study: Study, architecture: str, grade: int) -> dict[Sky, Floats]:
    return {sky: study.by_run(architecture, sky)[grade] for sky in SCORED}


def leaders(study: Study) -> list[Architecture]:
    """The first architecture of each family that has an IMU."""
    first = {each.family: each for each in reversed(study.plan.architectures)}
    return [first[family] for family in Family if family in first and family is not Family.RECEIVER]


def baseline(study: Study) -> str:
    """Where the buyer stands: the first architecture with an IMU, and the cheapest grade."""
    architecture = (leaders(study) or study.plan.architectures)[0]
    errors = _by_sky(study, architecture.name, 0)
    imu = f" with the {study.plan.grades[0].name} IMU" * (architecture.family != Family.RECEIVER)
    parts = [f"{_metres(error)} m {PLACES[sky]}" for sky, error in errors.items()]
    return f"{architecture.family}: {architecture.title}{imu} is off by {listed(parts)}."


def _other_grade(study: Study, architecture: Architecture, old: int, new: int) -> Finding:
    names = [grade.name for grade in study.plan.grades]
    return compared(
        f"{capitalised(names[new])} in place of {names[old]}, with {architecture.title}",
        _by_sky(study, architecture.name, old),
        _by_sky(study, architecture.name, new),
    )


def _better_imus(study: Study) -> Iterator[Finding]:
    """Each grade against the last that was worth having; then the whole span in another family."""
    dearest, worthwhile = len(study.plan.grades) - 1, 0
    if not (dearest and (architectures := leaders(study))):
        return
    for grade in range(1, dearest + 1):
        yield (finding := _other_grade(study, architectures[0], worthwhile, grade))
        worthwhile = grade if finding.tone == "gain" else worthwhile
    if len(architectures) > 1:
        yield _other_grade(study, architectures[1], 0, dearest)


def _against_rivals(study: Study, families: Sequence[Family]) -> Iterator[Finding]:
    """With the cheapest IMU, and with the dearest too if its verdict is another."""
    chosen, grades = {each.name: each for each in study.plan.architectures}, study.plan.grades
    for each in chosen.values():
        if each.family in families and each.rival in chosen:
            subject = f"{capitalised(each.title)} in place of {chosen[each.rival].title}"
            cheapest, dearest = (
                compared(
                    f"{subject}, with the {grades[grade].name} IMU",
                    _by_sky(study, each.rival, grade),
                    _by_sky(study, each.name, grade),
                )
                for grade in (0, -1)
            )
            yield cheapest
            if dearest.tone != cheapest.tone:
                yield dearest


def found_share(seconds: Floats) -> str:
    """Rounded down, so that 100 % means all."""
    return f"{100 * np.count_nonzero(seconds <= START_DEADLINE) // seconds.size} %"


def _unknown_heading(study: Study) -> Iterator[Finding]:
    if starts := study.starts:
        extended, unscented = (np.mean(each <= START_DEADLINE) for each in starts)
        yield Finding(
            "Starting with no heading",
            f"Within {START_DEADLINE} s the unscented filter finds it to "
            f"{math.degrees(FOUND_WITHIN):.0f}° in {found_share(starts.unscented)} of "
            f"{starts.unscented.size} starts, and the extended one in "
            f"{found_share(starts.extended)}.",
            "gain" if unscented > extended else "bad" if unscented < extended else "same",
        )


def answer(study: Study) -> dict[str, list[Finding]]:
    """The findings under their headings."""
    groups = {
        "A better IMU": [*_better_imus(study)],
        "A better receiver, or more use of it": [
            *_against_rivals(study, (Family.PRODUCT, Family.TRACKING))
        ],
        "Another filter": [*_against_rivals(study, (Family.TEXTBOOK,)), *_unknown_heading(study)],
    }
    return {heading: findings for heading, findings in groups.items() if findings}
