"""When a scene was taken, however its files say so."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime, timedelta, timezone

# A TIFF's own DateTime is not among these, since it says when the file was written.
_KEYS = re.compile(
    r"acquisition[ _]?(date)?[ _]?(time)?|time_coverage_start|product_starttime|sensing_time"
    r"|(start_)?datetime|isodate",
    re.I,
)
_STAMP = re.compile(
    r"(\d{4})-?(\d\d)-?(\d\d)(?:[T ](\d\d):?(\d\d)(?::?(\d\d)(\.\d+)?)?)?"
    r" ?(?:Z|UTC|([+-])(\d\d):?(\d\d)?)?",
    re.I,
)


def parse_time(text: object) -> datetime | None:
    """From ISO 8601, in any of its spellings. A time without a zone is in UTC."""
    if not (match := _STAMP.fullmatch(str(text).strip(" \n\t\"'"))):
        return None
    year, month, day, hour, minute, second = (int(part or 0) for part in match.groups()[:6])
    ahead = timedelta(hours=int(match[9] or 0), minutes=int(match[10] or 0))
    with suppress(ValueError, OverflowError):
        stated = datetime(year, month, day, hour, minute, second, tzinfo=timezone.utc)
        return (
            stated
            + timedelta(seconds=float(match[7] or 0))
            + (ahead if match[8] == "-" else -ahead)
        )
    return None


def stated_time(fields: Mapping[str, object]) -> datetime | None:
    times = (parse_time(value) for key, value in fields.items() if _KEYS.fullmatch(str(key)))
    return next(filter(None, times), None)
