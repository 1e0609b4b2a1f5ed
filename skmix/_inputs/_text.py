"""Text that holds numbers or dates, as ``read_csv`` leaves a column with one odd cell."""

import datetime
import re
import unicodedata
from collections import Counter

NUMBER = "number"
ISO = "iso"
_BLANKS = {"", "-", "--", "?", ".", "na", "n/a", "nan", "nat", "null", "none", "missing", "unknown"}
_TRUTHS = {"true": "1", "false": "0"}
_LEAST_SHARE = 0.9  # Text is read as numbers or dates if this share of its cells parse.
_PROBED = 300  # Distinct values, which are enough to rule out most formats.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")  # As in 1,234.5
_ONE_COMMA = re.compile(r"[-+]?[\d.]+,\d+")
_WHOLE = re.compile(r"[-+]?\d+")
_DAYS = [
    *(
        mark.join([*order, year])
        for year in ("%Y", "%y")
        for mark in "/-."
        for order in (("%d", "%m"), ("%m", "%d"))
    ),
    *("%Y/%m/%d", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%B %d, %Y"),
]
_DATE_FORMATS = [ISO, *(day + time for day in _DAYS for time in ("", " %H:%M", " %H:%M:%S"))]


def is_blank(text: str) -> bool:
    """Whether it stands for no value, as do a spreadsheet's errors."""
    return text.strip().casefold() in _BLANKS or bool(re.fullmatch(r"#[A-Z/0]+[!?]?", text.strip()))


def parse(text: str, text_format: str) -> float | datetime.datetime | None:
    """Return None if it is not of that format: ``NUMBER``, ``ISO``, or one for ``strptime``."""
    text = unicodedata.normalize("NFKC", text).strip()
    try:
        if text_format == NUMBER:
            text = _TRUTHS.get(text.casefold(), text).strip("$€£% ")
            return float(
                text.replace(",", "") if _GROUPED.fullmatch(text) else text.replace("_", " ")
            )
        if text_format == ISO:
            return datetime.datetime.fromisoformat(text) if "-" in text else None
        return datetime.datetime.strptime(text, text_format)
    except ValueError:
        return None


def find_format(where: str, texts: Counter[str]) -> str | None:
    """Return the format of most of a column's cells, or None if they are labels."""
    filled = Counter({text: count for text, count in texts.items() if not is_blank(text)})
    probed = Counter(dict(filled.most_common(_PROBED)))

    def count(cells: Counter[str], text_format: str) -> int:
        return sum(each for text, each in cells.items() if parse(text, text_format) is not None)

    if filled and all(text.strip().casefold() in _TRUTHS for text in filled):
        return NUMBER
    if sum(each for text, each in probed.items() if re.search(r"\d", text)) <= probed.total() / 2:
        return None
    _refuse_decimal_commas(where, filled)
    if count(probed, NUMBER) >= _LEAST_SHARE * probed.total():
        # Nothing kept whole numbers from being read as numbers, so they were meant as labels.
        are_whole = all(_WHOLE.fullmatch(text.strip()) for text in texts)
        return None if are_whole or any(re.match(r"0\d", text) for text in filled) else NUMBER
    first = Counter(dict(probed.most_common(3)))
    tried = [each for each in _DATE_FORMATS if count(first, each)]
    counts = {
        each: count(filled, each)
        for each in tried
        if count(probed, each) >= _LEAST_SHARE * probed.total()
    }
    best = [each for each in counts if counts[each] == max(counts.values())]
    if len(best) > 1 and any(parse(text, best[0]) != parse(text, best[1]) for text in probed):
        raise ValueError(
            f"{where} holds dates such as {next(iter(probed))!r}, in which the day or the month "
            "may come first. Convert it, as with pandas.to_datetime(column, dayfirst=True)."
        )
    return best[0] if best else None


def _refuse_decimal_commas(where: str, texts: Counter[str]) -> None:
    commas = [text for text in texts if _ONE_COMMA.fullmatch(text.strip())]
    are_thousands = len(commas) < len(texts) and all(
        _GROUPED.fullmatch(each.strip()) for each in commas
    )
    n_numbers = sum(
        texts[text] for text in texts if parse(text.replace(",", ""), NUMBER) is not None
    )
    if are_thousands or n_numbers < _LEAST_SHARE * texts.total():
        return
    if sum(texts[text] for text in commas) > (1 - _LEAST_SHARE) * texts.total():
        raise ValueError(
            f"{where} holds text such as {commas[0]!r}, whose comma may be a decimal mark. Read "
            'the file with decimal="," or thousands=",", or name it in categorical_features.'
        )
