"""Reading the usual JSON message into packed columns, in one compiled pass.

It takes one object whose keys are the table's fields, each given once, as a number, a null or an
array of those. The numbers are those of any correct parser, to the bit. Every other message, and
a number that is too close to call, is left to `schemas.json`.
"""

import math
from fractions import Fraction

import numpy as np

from fleetfuse.fusion.jit.compiler import inlined, kernel
from fleetfuse.fusion.jit.memory import Memory
from fleetfuse.streams.worker.plans import Plan, as_bytes, as_doubles, as_floats, as_stamps

BAD = -1  # in place of a position
OPEN, CLOSE, OPEN_ARRAY, CLOSE_ARRAY, QUOTE, COLON, COMMA = b'{}[]":,'
SPACE, TAB, LINE_FEED, RETURN = b" \t\n\r"
MINUS, PLUS, POINT, DIGIT_ZERO, SMALL_E, CAPITAL_E = b"-+.0eE"
NULL = np.frombuffer(b"null", np.uint8)
MOST_DIGITS = 10**17  # one more digit still fits in 63 bits; a double needs 17
MOST_EXPONENT = 60
SPLITTER = 2.0**27 + 1  # Veltkamp's, which cuts a double into halves whose products are exact
MOST_ERROR = 2.0**-95  # relative, of a product of two pairs of doubles


def _as_pair(exact: Fraction) -> tuple[float, float]:
    return float(exact), float(exact - Fraction(float(exact)))


POWERS_OF_TEN = np.array(
    [_as_pair(Fraction(10) ** n) for n in range(-MOST_EXPONENT, MOST_EXPONENT + 1)]
)


@inlined
def byte_at(text: Memory, at: int) -> int:
    return int(text[at]) if 0 <= at < len(text) else 0


@inlined
def skip_space(text: Memory, at: int) -> int:
    while byte_at(text, at) <= SPACE and byte_at(text, at) in (SPACE, TAB, LINE_FEED, RETURN):
        at += 1
    return at


@inlined
def after(text: Memory, at: int, mark: int) -> int:
    """Past this mark and the space around it, if it comes next."""
    at = skip_space(text, at)
    return skip_space(text, at + 1) if byte_at(text, at) == mark else BAD


@inlined
def spells(text: Memory, at: int, word: Memory) -> bool:
    size = 0
    while size < len(word) and byte_at(text, at + size) == word[size]:
        size += 1
    return size == len(word)


@inlined
def read_digits(text: Memory, at: int, number: int) -> tuple[int, int]:
    """The number with one or more digits appended, and the position after them."""
    start, digit = at, byte_at(text, at) - DIGIT_ZERO
    while digit >= 0 and digit <= 9:
        if number >= MOST_DIGITS:
            return 0, BAD
        number, at = 10 * number + digit, at + 1
        digit = byte_at(text, at) - DIGIT_ZERO
    return number, at if at > start else BAD


@inlined
def read_whole(text: Memory, at: int) -> tuple[int, int]:
    """JSON allows no leading zeros."""
    return (0, at + 1) if byte_at(text, at) == DIGIT_ZERO else read_digits(text, at, 0)


@inlined
def halves(value: float) -> tuple[float, float]:
    high = value * SPLITTER - (value * SPLITTER - value)
    return high, value - high


@inlined
def scaled(digits: int, exponent: int) -> float:
    """The double nearest to digits · 10^exponent, by Dekker's product. NaN if that is in doubt."""
    if not -MOST_EXPONENT <= exponent <= MOST_EXPONENT:
        return math.nan
    a, b = float(digits), POWERS_OF_TEN[exponent + MOST_EXPONENT, 0]
    (a_high, a_low), (b_high, b_low), product = halves(a), halves(b), a * b
    rest = a_high * b_high - product + a_high * b_low + a_low * b_high + a_low * b_low
    rest += a * POWERS_OF_TEN[exponent + MOST_EXPONENT, 1] + (digits - int(a)) * b
    doubt = product * MOST_ERROR
    return product + rest if product + (rest - doubt) == product + (rest + doubt) else math.nan


@inlined
def read_number(text: Memory, at: int) -> tuple[float, int]:
    """A null is NaN."""
    if spells(text, at, NULL):
        return math.nan, at + len(NULL)
    is_negative, exponent = byte_at(text, at) == MINUS, 0
    digits, at = read_whole(text, at + is_negative)
    if byte_at(text, point := at) == POINT:
        digits, at = read_digits(text, point + 1, digits)
        exponent = point + 1 - at
    if byte_at(text, at) in (SMALL_E, CAPITAL_E):
        sign = byte_at(text, at + 1)
        power, at = read_digits(text, at + 1 + (sign in (MINUS, PLUS)), 0)
        exponent += -power if sign == MINUS else power
    value = scaled(digits, exponent)
    return -value if is_negative else value, BAD if math.isnan(value) else at


@kernel
def read_column(plan: Plan, field: int, text: Memory, at: int, target: Memory) -> int:
    """Note the size of what it writes to `target`, and give the position after the column."""
    width, size = 8 if field == 0 else plan.value_bytes, 0
    if spells(text, at, NULL):
        return at + len(NULL)
    is_array = byte_at(text, at) == OPEN_ARRAY
    following = skip_space(text, at + is_array)
    while following != BAD and size + width <= len(target):
        if field == 0:
            as_stamps(target, size, 1)[0], at = read_whole(text, following)
        elif width == 4:
            as_floats(target, size, 1)[0], at = read_number(text, following)
        else:
            as_doubles(target, size, 1)[0], at = read_number(text, following)
        size, following = size + width, after(text, at, COMMA) if is_array else BAD
    plan.sizes[field] = size
    if following != BAD:
        return BAD
    return after(text, at, CLOSE_ARRAY) if is_array else at


@kernel
def read_key(plan: Plan, text: Memory, at: int) -> tuple[int, int]:
    """The field that it names, and the position of its value."""
    for field in range(plan.fields if byte_at(text, at) == QUOTE else 0):
        size = plan.name_sizes[field]
        name = as_bytes(plan.names[field], 0, size)
        if byte_at(text, at + 1 + size) == QUOTE and spells(text, at + 1, name):
            return field, after(text, at + size + 2, COLON)
    return 0, BAD


@kernel
def read_columns(plan: Plan, text: Memory, columns: Memory) -> bool:
    """Write them one after another, and note in `plan` where each is. False if it is unusual."""
    for field in range(plan.fields):
        plan.starts[field] = plan.sizes[field] = 0
    following, at, used, seen = after(text, 0, OPEN), BAD, 0, 0
    while following != BAD:
        field, at = read_key(plan, text, following)
        if at == BAD or seen >> field & 1:
            return False
        at = read_column(plan, field, text, at, columns[used:])
        plan.starts[field], used, seen = used, used + plan.sizes[field], seen | 1 << field
        following = after(text, at, COMMA)
    return after(text, at, CLOSE) == len(text)
