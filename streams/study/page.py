"""The study as HTML: the answer, and then the figures behind it."""

import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from fleetfuse.fusion.study import grades as units
from fleetfuse.fusion.study.receiver import EPOCHS, WEAKEST_CN0
from fleetfuse.fusion.study.scenario import JAMMER_LOSS, Sky
from fleetfuse.fusion.study.starting import FOUND_WITHIN, Starts
from fleetfuse.fusion.study.variance import Case
from fleetfuse.streams.report.markup import STYLE, document, table, tag
from fleetfuse.streams.study import charts
from fleetfuse.streams.study.answer import (
    CLEAR_METRES,
    CLEAR_RATIO,
    CLEAR_SHARE,
    START_DEADLINE,
    answer,
    baseline,
    capitalised,
    figure,
    found_share,
    leaders,
)
from fleetfuse.streams.study.architectures import Architecture, Family
from fleetfuse.streams.study.run import SATELLITE_COUNTS, SCORED, Study, root_mean_square

TITLE = "What would a better receiver or IMU give?"
SHADES = (1.0, 3.0, 10.0, 30.0)  # m; a cell is darker for each that its error passes
ARC_MINUTES = 60 * 180 / math.pi  # in a radian
CAVEATS = {
    Family.RECEIVER: "A real receiver filters its fixes, so it does better than this in a canyon.",
    Family.PRODUCT: "Only fleetfuse knows that a car neither slides sideways nor lifts off. The "
    "simulated car obeys that better than a real one, so expect more drift in a real tunnel. "
    "fleetfuse is told the installation and the IMU's noise. It still aligns itself, and assumes "
    "a consumer IMU's biases, so it does not get the most from a dear one. Fixes come with an "
    "honest sigma, and ranges only with their C/N0.",
    Family.TEXTBOOK: "These take the same fixes as loose coupling. They start aligned and know "
    "every sigma of the simulation, but nothing about cars.",
    Family.TRACKING: "These are simulated down to their correlators, so they have tracking noise "
    f"of their own and use signals below the others' limit of {WEAKEST_CN0:.0f} dB-Hz. They start "
    "aligned, and know nothing about cars. fleetfuse cannot do this: it takes a receiver that is "
    "built for it.",
}


def _families(study: Study) -> dict[Family, list[Architecture]]:
    chosen = study.plan.architectures
    return {each.family: [a for a in chosen if a.family is each.family] for each in chosen}


def _panels(panels: Mapping[str, str]) -> str:
    """Side by side where there is room."""
    inner = (f"<section>{tag('h3', title)}{body}</section>" for title, body in panels.items())
    return f'<div class="panels">{"".join(inner)}</div>'


def _row(cells: Iterable[str]) -> str:
    return f"<tr>{''.join(cells)}</tr>"


def _answer(study: Study) -> Iterator[str]:
    plan = study.plan
    route = f"a route shaped like {plan.drive_name}" if plan.drive_name else "a route through town"
    yield tag("h1", TITLE)
    yield tag(
        "p",
        f"Everything here is simulated: {plan.runs} run{'s' * (plan.runs > 1)} on {route}, with "
        f"seed {plan.seed}. Errors are horizontal, as the root mean square over a stretch. "
        "Real roads and sensors are less kind, so trust the ratios more than the metres.",
        "summary",
    )
    yield tag("p", baseline(study), "baseline")
    for heading, findings in answer(study).items():
        items = (
            f'<li class="{tone}">{tag("strong", subject)} {tag("span", text)}</li>'
            for subject, text, tone in findings
        )
        yield f"{tag('h2', heading)}<ul>{''.join(items)}</ul>"


def _error_table(study: Study, sky: Sky) -> str:
    rows = [_row(tag("th", name) for name in ["", *(grade.name for grade in study.plan.grades)])]
    for family, members in _families(study).items():
        rows.append(f'<tr class="family"><td colspan="{len(study.plan.grades) + 1}">')
        rows.append(f"{tag('span', family)}</td></tr>")
        for each in members:
            cells = (
                tag("td", figure(error), f"shade{np.searchsorted(SHADES, error)}")
                for error in study.rms(each.name, sky)
            )
            rows.append(_row([tag("td", each.name), *cells]))
    return f'<div class="wide"><table class="errors">{"".join(rows)}</table></div>'


def _errors(study: Study) -> Iterator[str]:
    yield tag("h2", "The error in metres, by architecture and IMU")
    yield tag(
        "p",
        "Rows compare like for like only within their group. The answer above counts a change if "
        f"it is over {CLEAR_RATIO} times and over {CLEAR_METRES} m, and {100 * CLEAR_SHARE:.0f} % "
        "of the runs agree.",
    )
    yield _panels({capitalised(sky): _error_table(study, sky) for sky in SCORED})


def _over_time(study: Study) -> Iterator[str]:
    grades, panels = study.plan.grades, {}
    over_runs = {name: root_mean_square(each) for name, each in study.errors.items()}
    for each in leaders(study)[:1]:
        lines = dict(zip((grade.name for grade in grades), over_runs[each.name].T, strict=True))
        panels[f"Each IMU, with {each.title}"] = lines
    for family, members in _families(study).items():
        panels[family] = {each.name: over_runs[each.name][:, 0] for each in members}
    drawn = {
        title: charts.curves(study.scenario, "Error, m", lines) for title, lines in panels.items()
    }
    if study.in_lock:
        drawn["Satellites in code lock"] = charts.satellites(study.scenario, study.in_lock)
    yield tag("h2", "Along the drive")
    yield tag("p", f"Over all runs, and with the {grades[0].name} IMU unless others are named.")
    yield _panels(drawn)


def _likeness(study: Study) -> Iterator[str]:
    yield tag("h2", "What is compared, and where it is not like for like")
    yield tag(
        "p",
        "In each run all architectures have the same motion, IMU readings, satellites, multipath "
        "and atmosphere. The grades' errors differ only in size. There is no wheel speed.",
    )
    for family, members in _families(study).items():
        terms = (tag("dt", each.name) + tag("dd", each.description) for each in members)
        yield f"{tag('h3', family)}<dl>{''.join(terms)}</dl>{tag('p', CAVEATS[family], 'caveat')}"


def _starts(study: Study, starts: Starts) -> Iterator[str]:
    yield tag("h2", "Starting with no heading")
    yield tag(
        "p",
        f"The car is parked, and each filter guesses {starts.unscented.shape[1]} headings evenly "
        f"round the circle. A start counts if the error stays below "
        f"{math.degrees(FOUND_WITHIN):.0f}° from {START_DEADLINE} s on.",
    )
    yield table(
        ["IMU", "Extended filter", "Unscented filter"],
        (
            [grade.name, *map(found_share, seconds)]
            for grade, *seconds in zip(study.plan.grades, *starts, strict=True)
        ),
    )


def _variances(study: Study) -> Iterator[str]:
    grades, tunnel = study.plan.grades, np.flatnonzero(study.scenario.under(Sky.TUNNEL)[EPOCHS])
    yield tag("h2", "Variance analysis: few satellites, and the carrier phase")
    yield tag(
        "p",
        "As in Zhao (2011, section 5.2), these are the sigmas of a tightly coupled filter on the "
        "true motion, with no vehicle constraints. There is no canyon and no jamming. Once it has "
        "settled the filter gets only so many satellites, and none in the tunnel. The carrier "
        "phase needs a base station, and its ambiguities are taken as known. Each cell gives the "
        "sigma on entering the tunnel and on leaving it.",
    )
    header = ["IMU", *(f"{count} satellites" for count in SATELLITE_COUNTS)]
    panels = {}
    for title, carrier, quantity, unit in (
        ("Position with code ranges, m", False, "horizontal", 1.0),
        ("Position with carrier phase, m", True, "horizontal", 1.0),
        ("Heading with code ranges, arc minutes", False, "heading", ARC_MINUTES),
        ("Heading with carrier phase, arc minutes", True, "heading", ARC_MINUTES),
    ):
        sigmas = {
            grade: [
                unit * getattr(study.sigmas[Case(grade, count, carrier)], quantity)
                for count in SATELLITE_COUNTS
            ]
            for grade in grades
        }
        rows = (
            [grade.name, *(f"{figure(s[tunnel[0] - 1])} → {figure(s[tunnel[-1]])}" for s in each)]
            for grade, each in sigmas.items()
        )
        lines = dict(zip(header[1:], sigmas[grades[-1]], strict=True))
        label = f"With the {grades[-1].name} IMU"
        panels[title] = table(header, rows) + charts.curves(
            study.scenario, label, lines, [Sky.TUNNEL]
        )
    yield _panels(panels)


def _drive(study: Study) -> Iterator[str]:
    scenario = study.scenario
    speed, seen = np.abs(scenario.motion.speed[EPOCHS]), scenario.seen[EPOCHS].sum(axis=1)
    under = {sky: scenario.under(sky)[EPOCHS] for sky in SCORED}
    yield tag("h2", "The drive and the sensors")
    yield tag(
        "p",
        "Walls hide satellites in the canyon and reflect the others. The jammer takes up to "
        f"{JAMMER_LOSS:.0f} dB from every signal. The time between the stretches is not scored.",
    )
    yield _panels({"Route": charts.route(scenario), "Signals": charts.signals(scenario)})
    yield table(
        ["Stretch", "Seconds", "Driven, m", "Satellites in view"],
        (
            [capitalised(sky), held.sum(), f"{speed[held].sum():.0f}", f"{seen[held].mean():.1f}"]
            for sky, held in under.items()
        ),
    )
    yield table(
        ["Sigma", *(grade.name for grade in study.plan.grades)],
        (
            [title, *(f"{getattr(grade, field) / unit:g}" for grade in study.plan.grades)]
            for title, field, unit in (
                ("Gyro bias, °/h", "gyro_bias", units.DEGREE_PER_HOUR),
                ("Its wander, °/h", "gyro_wander", units.DEGREE_PER_HOUR),
                ("Gyro noise, °/√h", "gyro_noise", units.DEGREE_PER_ROOT_HOUR),
                ("Accel. bias, mg", "accel_bias", units.MILLI_G),
                ("Its wander, mg", "accel_wander", units.MILLI_G),
                ("Accel. noise, m/s/√h", "accel_noise", units.METRE_PER_SECOND_PER_ROOT_HOUR),
                ("Scale error, ppm", "scale_error", units.PPM),
            )
        ),
    )


def render(study: Study) -> str:
    sections = [
        *_answer(study),
        *_errors(study),
        *_over_time(study),
        *_likeness(study),
        *(_starts(study, study.starts) if study.starts else ()),
        *_variances(study),
        *_drive(study),
    ]
    styles = (STYLE, Path(__file__).with_name("study.css"))
    return document(f"{TITLE} A fleetfuse study", sections, styles)
