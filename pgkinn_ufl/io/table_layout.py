"""Which rows of a table are its title, its names, its units and its data."""

import itertools
import re
from collections import Counter
from dataclasses import dataclass

from pgkinn_ufl.errors import DataError
from pgkinn_ufl.io.table_numbers import excerpt, is_missing, is_number
from pgkinn_ufl.io.table_text import COMMENT, Row, split_line

MAX_COLUMNS = 10_000
_ROWS_EXAMINED = 1000
_BRACKETED = re.compile(r"\[.*\]|\(.*\)")
_SYMBOL = (
    r"(?:[nuµμmcdhkMG]?(?:m|s|g|N|Pa|K|W|J|V|A|Hz|bar|rad|mol|strain|ε)|deg ?[CFK]?|[°º] ?[CFK]?"
    r"|(?i:(?:micro|milli|centi|kilo|mega)?(?:met(?:er|re)|second|newton|pascal|watt|volt|gram)s?"
    r"|kelvin|celsius|degrees?|inch(?:es)?|microns?|percent|units?)"
    r"|C|sec|min|h|in|ft|k?psi|ksi|lbf?|rpm|%|1|-)(?:\^?-?\d|[²³])?"
)
_UNIT = re.compile(rf"{_BRACKETED.pattern}|{_SYMBOL}(?:[/*·. ]\(?{_SYMBOL}\)?){{0,5}}")
_SUMMARY = re.compile(r"(?:total|sum|mean|average)s?:?", re.IGNORECASE)


@dataclass(frozen=True)
class _Model:
    """What a row of data looks like."""

    width: int
    numeric: list[int]  # the columns that mostly hold numbers
    delimiter: str

    def fits(self, fields: list[str]) -> bool:
        if self.delimiter == " ":
            return len(fields) == self.width
        return len(fields) > self.numeric[-1]

    def is_data(self, fields: list[str]) -> bool:
        if not self.fits(fields):
            return False
        values = [fields[column] for column in self.numeric if not is_missing(fields[column])]
        return bool(values) and all(map(is_number, values))

    def is_header(self, fields: list[str]) -> bool:
        if not self.fits(fields) or any(map(is_number, fields)) or all(map(is_missing, fields)):
            return False
        # A title that a spreadsheet padded with delimiters leaves the columns without names.
        return all(fields[column] for column in self.numeric if column)


def find_layout(
    rows: list[Row], comments: list[tuple[int, str]], delimiter: str
) -> tuple[list[str], list[Row]]:
    """The columns' names ("" where there is none) and the rows of data, all of that width."""
    model = _model(rows[:_ROWS_EXAMINED], delimiter)
    first = next((i for i, (_, fields) in enumerate(rows) if model.is_data(fields)), 0)
    above = [_names(fields, model) for _, fields in rows[:first]]
    headers = [index for index, fields in enumerate(above) if model.is_header(fields)]
    while len(headers) > 1 and _is_units(above[headers[-1]]):
        headers.pop()
    commented = _commented_header(comments, rows[first][0], model)
    if headers and not (commented and all(map(_BRACKETED.fullmatch, above[headers[-1]]))):
        names, start = above[headers[-1]], headers[-1] + 1
        while start < first and _is_units(rows[start][1]):
            start += 1
    else:
        names, start = commented, first
        while start and _is_damaged_data(rows[start - 1][1], model):
            start -= 1
        if not names and start and delimiter != " " and _filled(rows[start - 1][1]) > 1:
            names = rows[start - 1][1]  # too few of them, which the widths will show
    data = rows[start:]
    while len(data) > 1 and _is_footer(data[-1][1], model):
        data.pop()
    _refuse_summary(data)
    names = names or [""] * model.width
    return names, _rectangular(data, names, model)


def _rectangular(data: list[Row], names: list[str], model: _Model) -> list[Row]:
    width = len(names)
    if width > MAX_COLUMNS or width * len(data) > 20 * sum(len(row) for _, row in data) + 1e6:
        raise DataError(f"a table may have {MAX_COLUMNS:,} columns, mostly filled; got {width:,}.")
    # Only remarks at the end of a row may be left out with their delimiters.
    tail = (row[model.numeric[-1] + 1 : width] for _, row in data)
    remarks = [field for fields in tail for field in fields if field][:_ROWS_EXAMINED]
    least = max(_filled(names), model.numeric[-1] + 1)
    if model.delimiter == " ":
        least = width
    elif remarks and not any(map(is_number, remarks)):
        least = model.numeric[-1] + 1
    for index, (line, fields) in enumerate(data):
        if len(fields) != width:
            if len(fields) < least or _filled(fields) > width:
                raise DataError(
                    f"line {line} has {len(fields)} fields where {width} are expected: "
                    f"{excerpt(model.delimiter.join(fields))}. Give every column a name and every "
                    "row a value or NaN for each, quote fields that hold the delimiter, and start "
                    "other lines with #."
                )
            data[index] = line, (fields + [""] * width)[:width]
    return data


def _model(rows: list[Row], delimiter: str) -> _Model:
    """Learn from the unbroken run of rows with the most numbers, as a preamble has some too."""
    masks = [[is_number(field) for field in fields] for _, fields in rows]
    runs = [list(run) for has_numbers, run in itertools.groupby(masks, key=any) if has_numbers]
    if not runs:
        example = f" Line {rows[-1][0]} is {excerpt(delimiter.join(rows[-1][1]))}." if rows else ""
        raise DataError(
            "expected columns of numbers between commas, semicolons, tabs or spaces, "
            f"but found none.{example}"
        )
    run = max(reversed(runs), key=lambda masks: sum(map(sum, masks)))
    widths: Counter[int] = Counter()
    for mask in run:
        widths[len(mask)] += sum(mask)
    width = widths.most_common(1)[0][0]
    counts = [sum(column) for column in zip(*(m for m in run if len(m) == width), strict=True)]
    return _Model(width, [i for i, n in enumerate(counts) if 2 * n >= max(counts)], delimiter)


def _names(fields: list[str], model: _Model) -> list[str]:
    """Between spaces, a unit in brackets belongs to the name before it."""
    if model.delimiter != " " or len(fields) <= model.width:
        return fields
    return re.findall(r"\S+(?: \[[^][]*\]| \([^()]*\))?", " ".join(fields))


def _commented_header(comments: list[tuple[int, str]], before: int, model: _Model) -> list[str]:
    """Names in the last comment above the data, where numpy and many solvers put them."""
    for _, text in reversed([comment for comment in comments if comment[0] < before][-2:]):
        fields = split_line(COMMENT.sub("", text, count=1).strip(" "), model.delimiter)
        if len(fields) == 1:
            fields = fields[0].split()
        fields = _names(fields, model)
        if len(fields) == model.width and model.is_header(fields) and not _is_units(fields):
            return fields
        if fields and not _is_units(fields):
            break
    return []


def _is_units(fields: list[str]) -> bool:
    if set(fields) - {""} == {"-"}:  # no column has a dimension
        return True
    words = [field for field in fields if field != "1" and not is_missing(field)]
    known = sum(len(word) < 40 and bool(_UNIT.fullmatch(word)) for word in words)
    return 2 * known > len(words) and not any(map(is_number, words))


def _is_damaged_data(fields: list[str], model: _Model) -> bool:
    """Whether a row above the first sound one is data all the same, and must not be skipped."""
    numbers = sum(is_number(field) or is_missing(field) for field in fields[: _filled(fields)])
    return numbers > 0 and (2 * numbers > _filled(fields) or _filled(fields) == model.width)


def _is_footer(fields: list[str], model: _Model) -> bool:
    is_text = not any(map(is_number, fields)) and not all(map(is_missing, fields))
    return is_text and not model.fits(fields) and not any(c.isdigit() for c in fields[0])


def _refuse_summary(data: list[Row]) -> None:
    for line, fields in data[1:][-3:]:
        if _SUMMARY.fullmatch(fields[0]) and not _SUMMARY.fullmatch(data[0][1][0]):
            raise DataError(
                f"line {line} is a summary, {excerpt(fields[0])}, not a measurement. "
                "Remove it or start it with #."
            )


def _filled(fields: list[str]) -> int:
    """The number of fields, less the empty ones at the end."""
    return max((index + 1 for index, field in enumerate(fields) if field), default=0)
