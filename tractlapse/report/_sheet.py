"""A subject's report on one sheet of A4, as a PDF that is drawn without a browser."""

import base64
import hashlib
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tractlapse.io.storage.files import atomic
from tractlapse.report.layout import PREPARATION, Stored, widgets
from tractlapse.report.page import Page
from tractlapse.report.wording import format_cell

WIDTH, HEIGHT, MARGIN = 595.0, 842.0, 42.0  # points
FOOT, TALLEST = HEIGHT - 72, 160
LEAST_PIXELS = 1000  # across a picture; more would only take longer to write
INK, SOFT, AMBER = "#1b2430", "#566070", "#8a6100"
TONES = {"change": "#b84a00", "no-change": "#0067a3"}
MOST_REGIONS, MOST_OTHERS = 5, 4
NOTICE = "This is no diagnosis. tractlapse is research software and no medical device."
LIMITS = "A milder change is not ruled out, and a change of scanner can pass for one. Names are matched automatically."


@dataclass(frozen=True)
class Sheet:
    title: str
    compared: str
    answer: str
    headline: str
    reason: str
    facts: list[list[str]]  # a name, a value and a note each
    regions: list[list[str]]  # the first row is the heading
    pictures: list[tuple[str, str]]  # an address and a caption each
    others: list[str]
    quality: str
    cautions: list[str]
    source: str


def write_sheet(path: Path, page: Page) -> None:
    sheet = sheet_of(page, path.with_suffix(".html").name)
    # Drawing takes longer than a cached run does, so a file with this content is left alone.
    stamp = hashlib.sha256(repr(sheet).encode() + Path(__file__).read_bytes()).hexdigest()
    if path.is_file() and stamp.encode() in path.read_bytes() and path.read_bytes().endswith(b"%%EOF\n"):
        return
    with atomic(path) as partial:
        _drawn(sheet).savefig(partial, metadata={"Title": sheet.title, "Keywords": stamp, "CreationDate": None})


def sheet_of(page: Page, report: str) -> Sheet:
    """The page's first verdict, which is the trend's if there is one, and everything that warns."""
    judged = [(section, verdict) for section in page.sections for verdict in widgets(section, "verdict")]
    problems = [
        f"{one['what']}: {one['message']}".removeprefix(": ")
        for one in sorted(page.record.get("problems", []), key=lambda one: not one["exit_status"])
    ]
    empty: Stored = {"title": "", "blocks": []}
    section, verdict = judged[0] if judged else (empty, _without_verdict(page.record))
    if page.record.get("stale") or page.record.get("state") == "unfinished":
        why = page.record.get("stale") or "The last run did not finish."
        earlier = f"An earlier run said: {verdict['headline']}."
        verdict = {**verdict, "answer": "", "headline": "Out of date", "reason": f"{why} {earlier}"}
    blocks = [block for one in page.sections for block in one["blocks"]]
    cautions = [*problems, *(block["text"] for block in blocks if block.get("tone") == "warning")]
    regions = next((block for block in section["blocks"] if block.get("columns", [""])[0] == "Region"), None)
    # The still pictures follow the order of the verdicts. The strongest region is first, and the limits are last.
    stills = [one for one in page.sections if one.get("layout") == "still"][:1] if judged else page.sections
    bitmaps = [
        (block["image"], block["caption"])
        for one in stills
        for block in one["blocks"]
        if block.get("image", "").startswith("data:image/webp") and one.get("analysis") != PREPARATION
    ]
    return Sheet(
        title=page.title,
        compared=section["title"],
        answer=verdict["answer"],
        headline=verdict["headline"],
        reason=verdict["reason"],
        facts=verdict["facts"],
        regions=[regions["columns"], *([format_cell(one) for one in row] for row in regions["rows"])]
        if regions
        else [],
        pictures=bitmaps[:1] + bitmaps[1:][-1:] * bool(judged),
        others=[f"{one['title']}: {told['headline']}." for one, told in judged[1:]],
        quality=_quality(blocks),
        cautions=list(dict.fromkeys(cautions)),
        source=f"tractlapse {page.record.get('versions', {}).get('tractlapse', '')}. The whole report is {report}.",
    )


def _without_verdict(record: Stored) -> Stored:
    reasons = {"stopped": "Quality control stopped this run.", "failed": "This run failed."}
    reason = reasons.get(record.get("state", ""), "No two visits were tested for change. The report has the measures.")
    return {"answer": "", "headline": "No verdict", "reason": reason, "facts": []}


def _quality(blocks: Sequence[Stored]) -> str:
    tables = [block for block in blocks if "Status" in block.get("columns", ())]
    states = [row[table["columns"].index("Status")] for table in tables for row in table["rows"]]
    counts = {word: states.count(state) for state, word in (("pass", "passed"), ("warn", "warned"), ("fail", "failed"))}
    return f"Of {len(states)} checks, " + ", ".join(f"{n} {word}" for word, n in counts.items()) + "." if states else ""


class _Pen:
    """Writes down the page. `y` is the distance from its top, in points."""

    def __init__(self) -> None:
        from matplotlib.figure import Figure
        from matplotlib.font_manager import findfont, get_font

        self.figure, self.y = Figure((WIDTH / 72, HEIGHT / 72)), MARGIN
        self._font = get_font(findfont("DejaVu Sans"))

    def lines(self, text: str, size: float, width: float) -> list[str]:
        """The text, broken where it would pass `width`. A letter that the font lacks becomes a question mark."""
        self._font.set_size(size, 72)
        text = "".join(one if self._font.get_char_index(ord(one)) else "?" for one in re.sub("[\n\t\r]", " ", text))
        text = re.sub(r"(?<=\d) (?=%|mm\b)", "\N{NO-BREAK SPACE}", text)
        advance = {letter: self._font.load_char(ord(letter)).linearHoriAdvance / 65536 for letter in {*text, " "}}
        lines, used = [""], 0.0
        for letter in text:
            if used + advance[letter] > width:
                head, space, tail = lines[-1].rpartition(" ")
                lines[-1:] = [head, tail] if space else [tail, ""]
                used = sum(advance[one] for one in lines[-1])
            lines[-1] += letter
            used += advance[letter]
        return [line.strip(" ").replace("\N{NO-BREAK SPACE}", " ") for line in lines]

    def put(self, text: str, size: float, x: float, y: float, width: float, most: int = 3, **style: Any) -> float:
        """Returns the y below the text."""
        lines = self.lines(text, size * (1.14 if style.get("weight") else 1), width)
        if len(lines) > most:
            lines[most - 1 :] = [lines[most - 1][:-2] + "…"]
        for line in lines:
            y += 1.3 * size
            self.figure.text(x / WIDTH, 1 - y / HEIGHT, line, {"color": INK} | style, size=size, parse_math=False)
        return y

    def say(self, text: str, size: float = 9.0, gap: float = 3.0, most: int = 3, **style: Any) -> None:
        self.y = self.put(text, size, MARGIN, self.y + gap, WIDTH - 2 * MARGIN, most, **style)

    def row(self, cells: Sequence[str], shares: Sequence[float], size: float, gap: float, **style: Any) -> None:
        x, top = MARGIN, self.y + gap
        for cell, share in zip(cells, shares, strict=True):
            width = (WIDTH - 2 * MARGIN) * share / sum(shares)
            self.y = max(self.y, self.put(cell, size, x, top, width - 5, 4, **style))
            x += width

    def image(self, address: str, caption: str) -> None:
        from PIL import Image

        pixels = Image.open(io.BytesIO(base64.b64decode(address.partition(",")[2])))
        width = min(WIDTH - 2 * MARGIN, TALLEST * pixels.width / pixels.height)
        height = width * pixels.height / pixels.width
        self.y += 10 + height
        panel = self.figure.add_axes((MARGIN / WIDTH, 1 - self.y / HEIGHT, width / WIDTH, height / HEIGHT))
        panel.imshow(pixels.reduce(max(pixels.width // LEAST_PIXELS, 1)), interpolation="none")
        panel.set_axis_off()
        self.say(caption, 7.5, 1, color=SOFT)


def _drawn(sheet: Sheet) -> Any:
    pen = _Pen()
    pen.say(": ".join(filter(None, (sheet.title, sheet.compared))), 11, 0, 1, color=SOFT)
    pen.say(sheet.headline, 16, 6, 2, weight="bold", color=TONES.get(sheet.answer, AMBER))
    pen.say(sheet.reason, 9.5, most=9)
    if sheet.facts:
        names, values, notes = zip(*sheet.facts, strict=True)
        pen.row(names, [1] * len(names), 8, 10, color=SOFT)
        pen.row(values, [1] * len(names), 12, 0, weight="bold")
        pen.row(notes, [1] * len(names), 7.5, 1, color=SOFT)
    for picture in sheet.pictures[:1]:
        pen.image(*picture)
    if sheet.regions:
        heading, *rows = shown = sheet.regions[: MOST_REGIONS + 1]
        shares = [min(max(map(len, cells), default=0), 40) + 3 for cells in zip(*rows, strict=True)]
        shares = [max(share, max(map(len, name.split())) + 3) for share, name in zip(shares, heading, strict=True)]
        pen.row(heading, shares, 7, 10, color=SOFT)
        for row in rows:
            pen.row(row, shares, 7.5, 2)
        if len(sheet.regions) > len(shown):
            pen.say(f"The report has all {len(sheet.regions) - 1} regions.", 8, color=SOFT)
    reserved = (30 + 15 * min(len(sheet.others), MOST_OTHERS + 1)) * bool(sheet.others)
    # Cautions matter more than a second picture.
    if sheet.pictures[1:] and pen.y + TALLEST + 85 + 30 * len(sheet.cautions) + reserved < FOOT:
        pen.image(*sheet.pictures[1])
    pen.say("Quality and cautions", 10, 12, weight="bold")
    pen.say(sheet.quality or "The report has each scan's quality.", 8.5)
    _list(pen, sheet.cautions, FOOT - reserved, len(sheet.cautions), "cautions", AMBER)
    if sheet.others:
        pen.say("Each comparison", 10, 10, weight="bold")
        _list(pen, sheet.others, FOOT, MOST_OTHERS, "comparisons", INK)
    pen.y = FOOT
    pen.say(NOTICE, 9, weight="bold")
    pen.say(LIMITS, 8, 1, color=SOFT)
    pen.say(sheet.source, 8, 1, 1, color=SOFT)
    return pen.figure


def _list(pen: _Pen, items: Sequence[str], bottom: float, most: int, noun: str, colour: str) -> None:
    """As many as end above `bottom`, and a word on the rest."""
    for count, item in enumerate(items):
        height = 3 + 1.3 * 8.5 * min(len(pen.lines(item, 8.5, WIDTH - 2 * MARGIN)), 3)
        if count == most or pen.y + height + 14 * (count < len(items) - 1) > bottom:
            return pen.say(f"The report has all {len(items)} {noun}.", 8.5, color=colour)
        pen.say(item, 8.5, color=colour)
    return None
