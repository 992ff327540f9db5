"""A pattern: the user's own account of where names hold their date and band."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from xr_nllrtc._messages import option

EXAMPLE = "*_{date:%Y%j}_{band}.tif"

_TOKEN = re.compile(r"\{(\w*)(?::([^}]*))?\}|\*\*/?|.", re.DOTALL)
_WILD = {"*": "[^/]*", "?": "[^/]", "**": ".*", "**/": "(?:.*/)?"}
_DIRECTIVES = {
    **dict.fromkeys("YG", r"\d{4}"),
    **dict.fromkeys("y", r"\d\d"),
    **dict.fromkeys("mdHMSVWU", r"\d\d?"),
    **dict.fromkeys("bB", r"[^\W\d_]{3,9}"),
    "j": r"\d{1,3}",
    "f": r"\d{1,6}",
}


@dataclass(frozen=True)
class Matched:
    """What a pattern found in a path."""

    time: datetime | None
    band: str | None
    rest: str  # the path, with its fields blanked out


class Pattern:
    """A glob for the end of a path, with the fields {date:FORMAT} and {band}."""

    def __init__(self, text: str) -> None:
        self.text = text
        self._formats: list[str] = []
        self._bands = 0
        tokens = list(_TOKEN.finditer(text.replace("\\", "/")))
        parts = [
            self._translate(token, after) for token, after in zip(tokens, [*tokens[1:], None], strict=True)
        ]
        self._regex = re.compile(rf"(?:^|(?<=/)){''.join(parts)}(?:\.\w+)?$", re.IGNORECASE)

    def _translate(self, token: re.Match[str], after: re.Match[str] | None) -> str:
        field, spelling = token.groups()
        if field is None and token[0] not in "{}":
            before_date = after is not None and after[1] == "date"
            if token[0] in ("*", "**") and before_date:  # the first date, and never from inside a number
                return _WILD[token[0]] + r"?(?<!\d)"
            return _WILD.get(token[0], re.escape(token[0]))
        if field == "band" and spelling is None:
            self._bands += 1
            return rf"(?P<band{self._bands}>[^/]+?)"
        if field != "date" or not spelling or "%" not in spelling:
            raise ValueError(
                f"{option('pattern')} has {token[0]}, which is not understood. Its fields are {{band}} and "
                f"{{date:FORMAT}}, in the codes of strftime, such as {option('pattern', EXAMPLE)}."
            )
        self._formats.append(spelling)
        ends_number = r"(?!\d)" if after is not None and after[0].startswith("*") else ""
        return f"(?P<date{len(self._formats)}>{_date_regex(spelling)}){ends_number}"

    def match(self, path: Path) -> Matched | None:
        text = path.as_posix()
        if not (match := self._regex.search(text)):
            return None
        for field in match.groupdict():
            text = text[: match.start(field)].ljust(match.end(field), "_") + text[match.end(field) :]
        band = "_".join(match[f"band{number + 1}"] for number in range(self._bands))
        dates = [match[f"date{number + 1}"] for number in range(len(self._formats))]
        return Matched(self._time(dates, path) if dates else None, band or None, text)

    def _time(self, dates: list[str], path: Path) -> datetime:
        """One date from all the fields. Where a code comes twice, as in a period, the first counts."""
        fields: dict[str, str] = {}
        for spelling, date in zip(self._formats, dates, strict=True):
            parts = re.fullmatch(_date_regex(spelling, "({})"), date, re.IGNORECASE)
            for code, part in zip(re.findall("%.", spelling), parts.groups() if parts else (), strict=False):
                fields.setdefault(code, part)
        if {"%V", "%W", "%U"} & fields.keys():  # a week starts on its Monday
            fields["%u"] = "1"
        if "%V" in fields and "%Y" in fields:
            fields["%G"] = fields.pop("%Y")
        if not {"%Y", "%y", "%G"} & fields.keys():
            fields["%Y"] = "2000"
        try:
            time = datetime.strptime(" ".join(fields.values()), " ".join(fields))
            if "%j" in fields and time.timetuple().tm_yday != int(fields["%j"]):
                raise ValueError("the year has no such day")
        except ValueError:
            raise ValueError(
                f"{path.name} holds {' '.join(dates)}, which is no date of the form "
                f"{' '.join(self._formats)}. Correct {option('pattern')}, or pass "
                f"{option('exclude', [path.name])}."
            ) from None
        return time


def _date_regex(spelling: str, wrap: str = "{}") -> str:
    pieces = re.findall("%.|[^%]", spelling)
    if unknown := [piece for piece in pieces if piece[0] == "%" and piece[1] not in _DIRECTIVES]:
        raise ValueError(
            f"{option('pattern')} has {unknown[0]}, which is not understood. Use any of "
            f"{', '.join('%' + code for code in _DIRECTIVES)}, such as {option('pattern', EXAMPLE)}."
        )
    # Numbers that touch can only be told apart by their full width.
    padded = bool(re.search("%[^bB]%[^bB]", spelling))
    widths = {r"\d\d?": r"\d\d", r"\d{1,3}": r"\d{3}"} if padded else {}
    return "".join(
        wrap.format(widths.get(_DIRECTIVES[piece[1]], _DIRECTIVES[piece[1]]))
        if piece[0] == "%"
        else re.escape(piece)
        for piece in pieces
    )
