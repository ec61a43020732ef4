"""What the labels of visits say about their order: dates, times with units, counts and the clinic's words."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from itertools import combinations

DAYS_A_YEAR = 365.25
DAYS_A_MONTH = DAYS_A_YEAR / 12


def _spelled(meanings: dict[str, float]) -> dict[str, float]:
    return {word: meaning for words, meaning in meanings.items() for word in words.split()}


UNIT_DAYS = _spelled(
    {
        "min mins minute minutes": 1 / 1440,
        "h hr hrs hour hours": 1 / 24,
        "d dy day days dpi dpo pod pnd": 1,
        "w wk wks week weeks wpi": 7,
        "m mo mos mon mth mths mnth mnths month months mpi": DAYS_A_MONTH,
        "y yr yrs year years": DAYS_A_YEAR,
    }
)
NUMBER_WORDS = _spelled(
    {
        "one first": 1, "two second": 2, "three third": 3, "four fourth": 4, "five fifth": 5, "six sixth": 6,
        "seven seventh": 7, "eight eighth": 8, "nine ninth": 9, "ten tenth": 10, "eleven eleventh": 11,
        "twelve twelfth": 12, "eighteen": 18, "twentyfour": 24,
    }
)  # fmt: skip
ROMAN = {numeral: n for n, numeral in enumerate(("i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix", "x"), 1)}
# The stages of a study, in order.
SCREENING, BEFORE, START, DURING, HYPERACUTE, ACUTE, SUBACUTE, AFTER, LATER, END = range(10)
STAGES = _spelled(
    {
        "sc scr screen screening scmri": SCREENING,
        "pre before prior": BEFORE,
        "bl bas base bsl bsln bline baseline init initial intake entry enrol enroll enrolment enrollment "
        "inclusion admission start begin index test": START,
        "mid middle during intra interim": DURING,
        "hyperacute": HYPERACUTE,
        "acute early": ACUTE,
        "subacute": SUBACUTE,
        "post after discharge": AFTER,
        "fu fup flw follow followup rescan retest repeat chronic late later recovery recovered": LATER,
        "end final last exit eos eot endpoint endline": END,
    }
)
# Words that say what is counted, or what a visit came before or after.
COUNTERS = frozenset(_spelled({"v vis visit t tp time timepoint point wave s ses sess session scan mri mr exam": 0}))
EVENTS = frozenset(
    _spelled(
        {
            "op operative operation surg surgery surgical tx rx treat treatment therapy training intervention injury "
            "stroke rt season flight dose drug up term line": 0
        }
    )
)
ORDINAL_ENDINGS = frozenset({"st", "nd", "rd", "th"})
NOT_TIMES = frozenset({"t", "tesla", "mg", "ml", "mm", "ch", "dir", "dirs"})  # after a number, as in 3T
NOT_COUNTED = frozenset({"site", "scanner", "coil", "dose", "drug", "cond", "condition", "arm", "b"})
MONTH_NAMES = "january february march april may june july august september october november december"
MONTHS = {name[:length]: name[:3] for name in MONTH_NAMES.split() for length in (3, len(name))} | {"sept": "sep"}
WORDS = frozenset({*UNIT_DAYS, *NUMBER_WORDS, *STAGES, *COUNTERS, *EVENTS, *MONTHS, "minus"})
LONGEST_LABEL = 80
# A visit that is only called "acute" or "post" is taken to precede a time of at least this many days.
OVER_BY_DAY = {HYPERACUTE: 1, ACUTE: 7, SUBACUTE: 88, AFTER: 88}
AFTER_SURGERY_DAYS = 7
DATE_FORMATS = {
    8: ("%Y%m%d", "%d%m%Y", "%m%d%Y"),
    6: ("%Y%m", "%m%Y", "%y%m%d", "%d%m%y", "%m%d%y"),
    12: ("%Y%m%d%H%M",),
    14: ("%Y%m%d%H%M%S",),
}
YEARS = range(1900, 2100)


@dataclass(frozen=True)
class LabelOrder:
    labels: list[str]
    certain: bool  # otherwise the order is a guess
    days: dict[str, float] = field(default_factory=dict)  # from any origin; for all labels or none
    nominal: bool = True  # the days are a schedule's, and not those of whole dates


@dataclass(frozen=True)
class _Meaning:
    stage: float | None
    days: float | None
    numbers: tuple[float, ...]  # those without a unit
    others: tuple[str, ...]  # words of unknown meaning
    words: tuple[str, ...]


def natural_key(label: str) -> list[tuple[int, str]]:
    """Sorts ses-2 before ses-10."""
    return [(int(part), "") if part.isdecimal() else (-1, part.casefold()) for part in re.split(r"(\d+)", label)]


def order_labels(labels: Sequence[str]) -> LabelOrder:
    """Labels such as ses-6mo in order of time. It is certain only if every pair of them can be told apart."""
    named = sorted(labels, key=natural_key)
    if len(named) < 2:
        return LabelOrder(named, True)
    tokens = {label: _tokens(label) for label in named}
    if dated := _by_date(tokens):
        return dated
    meanings = {label: _meaning(own) for label, own in tokens.items()}
    ordered = sorted(named, key=lambda label: _rough_place(meanings[label]))
    certain = all(_precedes(meanings[early], meanings[late]) for early, late in combinations(ordered, 2))
    if not certain and (numbered := _by_number(tokens)):
        return numbered
    days = {label: one.days for label, one in meanings.items() if one.days is not None}
    first = meanings[ordered[0]]
    if days and first.days is None and first.stage is not None and (first.stage <= START or first.stage == ACUTE):
        days[ordered[0]] = 0.0
    return LabelOrder(ordered, certain, days if certain and len(set(days.values())) == len(named) else {})


def _tokens(label: str) -> list[str]:
    """Numbers and words, also of a label such as postop6months. 1p5 is one and a half."""
    text = re.sub(r"(?<=\d)p(?=\d)", ".", label.removeprefix("ses-")[:LONGEST_LABEL])
    tokens: list[str] = []
    for part in re.findall(r"\d+(?:\.\d+)?|[^\W\d_]+", text):
        humps = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[^A-Z]+", part)
        tokens += _known_words(part.lower()) or [
            w for hump in humps for w in _known_words(hump.lower()) or [hump.lower()]
        ]
    return tokens


def _known_words(text: str) -> list[str]:
    """`text` as the fewest known words, or nothing. Single letters would spell anything, so they only end it."""
    if text in WORDS:
        return [text]
    ways: dict[int, list[str]] = {0: []}
    for stop in range(2, len(text) + 1):
        found = [
            [*words, text[start:stop]]
            for start, words in ways.items()
            if text[start:stop] in WORDS and (stop - start > 1 or (stop == len(text) and text[start] in "dwmy"))
        ]
        if found:
            ways[stop] = min(found, key=len)
    return ways.get(len(text), [])


def _meaning(tokens: list[str]) -> _Meaning:
    words = tuple(token for token in tokens if not token[0].isdecimal())
    items: list[str | float] = [float(t) if t[0].isdecimal() else NUMBER_WORDS.get(t, t) for t in tokens]
    if words and words[-1] in ROMAN and set(words[:-1]) <= COUNTERS and len(words) == len(tokens):
        items[-1] = ROMAN[words[-1]]
    stages = [STAGES[word] for word in words if word in STAGES]
    # Whichever word is not "test", as in posttest.
    stage = next((one for one in stages if one != START), stages[0] if stages else None)
    days, rest = _duration([item for item in items if item != "minus"])
    if days is not None and ("minus" in words or stage == BEFORE):
        days = -days
    if stage == START and days is not None:  # as baselineYear1
        days = 0.0
    numbers = tuple(item for item in rest if not isinstance(item, str))
    harmless = {*STAGES, *COUNTERS, *EVENTS, *ORDINAL_ENDINGS} - {"drug", "dose"}
    others = tuple(item for item in rest if isinstance(item, str) and item not in harmless)
    if stage is None and words == ("scan",) and not numbers:
        stage = START
    if numbers and tokens[0][0].isdecimal() and NOT_TIMES & set(words):
        others += ("?",)
    return _Meaning(stage, days, numbers, others, words)


def _duration(items: list[str | float]) -> tuple[float | None, list[str | float]]:
    """The sum of the numbers that have a unit after them, or else before them, and the remaining items."""
    rest, total, index = [], None, 0
    while index < len(items):
        pair = items[index : index + 2]
        units = [UNIT_DAYS[item] for item in pair if isinstance(item, str) and item in UNIT_DAYS]
        numbers = [item for item in pair if not isinstance(item, str)]
        # In visit2month6 the unit belongs to the number after it.
        counted = index > 0 and items[index - 1] in COUNTERS and not all(isinstance(i, str) for i in items[index + 2 :])
        if units and numbers and not (counted and pair[0] == numbers[0]):
            total, index = (total or 0.0) + units[0] * numbers[0], index + 2
        else:
            rest.append(items[index])
            index += 1
    return total, rest


def _rough_place(one: _Meaning) -> tuple[float, float, tuple[float, ...]]:
    if one.days is not None:
        return (BEFORE - 0.5 if one.days < 0 else START if one.days == 0 else AFTER + 0.5), one.days, one.numbers
    return (AFTER + 0.5 if one.stage is None else one.stage), -math.inf, one.numbers or (1,)


def _precedes(early: _Meaning, late: _Meaning) -> bool:
    """Whether the labels leave no doubt that one visit came before the other."""
    if early.days is not None and late.days is not None:
        minutes = "h" in early.words and "m" in late.words  # 30m beside 2h
        return early.days < late.days and not minutes
    if early.stage is not None and early.stage <= START and late.stage is None:
        return late.days > 0 if late.days is not None else bool(late.numbers) and not late.others
    if late.stage == END and early.stage is None:
        return early.days is not None or (bool(early.numbers) and not early.others)
    if early.days is not None:
        return late.stage is not None and (
            late.stage == END or early.days < 0 or (not early.days and late.stage > START)
        )
    if late.days is not None:
        if early.stage is None or early.stage <= START:
            return early.stage is not None and late.days > 0
        surgery = early.stage in (DURING, AFTER) and any(word.startswith(("op", "surg")) for word in early.words)
        return late.days >= (AFTER_SURGERY_DAYS if surgery else OVER_BY_DAY.get(int(early.stage), math.inf))
    if early.stage is None:
        if late.stage is not None:  # "first" precedes "followup", but visit 2 need not
            return late.stage >= AFTER and early.numbers in ((0,), (1,)) and not early.others
        return bool(early.numbers) and early.numbers < late.numbers and not early.others + late.others
    if late.stage is None:
        return False
    if early.stage == late.stage:  # followup, followup2
        return (early.numbers or (1,)) < (late.numbers or (1,)) and early.others == late.others
    # Pre2 may follow post1, and a baseline may lie on either side of a "pre".
    rounds = early.stage == BEFORE and bool(late.numbers) and early.numbers > late.numbers
    events = [set(one.words) & EVENTS - {"up", "line", "term"} | set(one.others) for one in (early, late)]
    unrelated = (early.stage, late.stage) == (BEFORE, AFTER) and all(events) and events[0] != events[1]
    return early.stage < late.stage and (early.stage, late.stage) != (BEFORE, START) and not rounds and not unrelated


def _by_number(tokens: dict[str, list[str]]) -> LabelOrder | None:
    """Labels that begin alike and go on with different numbers, as P7 and P14, or 1drug and 2placebo."""
    stems, numbers = set(), {}
    for label, own in tokens.items():
        index = next((n for n, token in enumerate(own) if token[0].isdecimal()), None)
        if (
            index is None
            or set(own[index + 1 : index + 2]) & {*NOT_TIMES, *UNIT_DAYS}
            or set(own[:index]) & NOT_COUNTED
        ):
            return None
        stems.add(tuple(own[:index]))
        numbers[label] = float(own[index])
    distinct = len(stems) == 1 and len(set(numbers.values())) == len(numbers)
    return LabelOrder(sorted(numbers, key=numbers.__getitem__), True) if distinct else None


def _by_date(tokens: dict[str, list[str]]) -> LabelOrder | None:
    """Every way of reading all labels as dates must give one order."""
    texts = {label: _date_text(own) for label, own in tokens.items()}
    named = all(re.search("[a-z]", text) for text in texts.values())
    forms: Sequence[str] = DATE_FORMATS.get(len(next(iter(texts.values()))), ())
    if named:
        forms = ("%b %Y", "%Y %b", "%d %b %Y", "%Y %b %d", "%b %d %Y", "%b %d%Y", "%b %y", "%d %b %y", "%y %b %d")
        forms += ("%b %d", "%d %b", "%y %b", "%b")
    elif len({len(text) for text in texts.values()}) > 1:
        return None
    readings = {form: days for form in forms if (days := _read_all(texts, form))}
    if not readings:
        return None
    # A year of four digits that leads, or that stands beside a month's name, admits no other reading.
    form = next(iter(readings))
    if form.startswith("%Y%m%d") or (named and "%Y" in form):
        readings = {form: readings[form]}
    orders = [sorted(days, key=days.__getitem__) for days in readings.values()]
    days = readings[form]
    certain = (
        "%y" in form.lower() and all(order == orders[0] for order in orders) and len(set(days.values())) == len(days)
    )
    whole = certain and (len(readings) == 1 or "%Y" in form) and ("%d" not in form or len(readings) == 1)
    return LabelOrder(orders[0], certain, days if whole else {}, nominal="%d" not in form)


def _date_text(tokens: list[str]) -> str:
    """The month's name and the numbers; without a name, the digits run together."""
    if any(token in MONTHS for token in tokens):
        kept = [token for token in tokens if token in MONTHS or token[0].isdecimal()]
        return " ".join(MONTHS.get(token, token) for token in kept)
    numbers = [token for token in tokens if token[0].isdecimal()]
    return "".join(numbers) if numbers and len(numbers[0]) >= 6 else ""


def _read_all(texts: dict[str, str], form: str) -> dict[str, float]:
    year, year_form = ("", "") if "%y" in form.lower() else (" 2000", " %Y")
    try:
        times = {label: datetime.strptime(text + year, form + year_form) for label, text in texts.items()}
    except ValueError:
        return {}
    # strptime also accepts one digit for two, which would read numbers of any kind as dates.
    exact = " " in form or "%b" in form or all(time.strftime(form) == texts[label] for label, time in times.items())
    if not exact or any(time.year not in YEARS for time in times.values()):
        return {}
    return {label: time.toordinal() + (time.hour + time.minute / 60) / 24 for label, time in times.items()}
