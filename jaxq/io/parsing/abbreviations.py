"""Finds the UTC offset of a zone abbreviation such as CST, which may have several meanings."""

import datetime

import numpy as np

from jaxq.core.warning import warn_caller
from jaxq.io import zones
from jaxq.io.times import MICRO

_USUAL = {
    name: hours
    for hours, names in {
        0: "Z UTC GMT WET", 1: "BST CET MET MEZ WEST WAT", 2: "CEST MEST MESZ EET SAST CAT",
        3: "EEST MSK IDT EAT", 5.5: "IST", 8: "AWST HKT SGT", 9: "JST KST", 9.5: "ACST", 10: "AEST",
        10.5: "ACDT", 11: "AEDT", 12: "NZST", 13: "NZDT", -2.5: "NDT", -3: "ADT BRT", -3.5: "NST",
        -4: "AST EDT", -5: "EST CDT", -6: "CST MDT", -7: "MST PDT", -8: "PST AKDT",
        -9: "AKST", -10: "HST",
    }.items()
    for name in names.split()
}  # fmt: skip
"""The hours ahead of UTC, by the commonest meaning of each abbreviation."""
_LOCAL = {"CST": 8, "BST": 6, "AST": 3, "PST": 5, "IST": 5.5}
"""The ambiguous abbreviations, with their hours ahead of UTC in China, Bangladesh, Arabia, Pakistan
and Sri Lanka. The zone database lacks them for some zones in which people use them."""
_FAR_HOURS = 3
"""If the caller's zone is more hours than this from an ambiguous abbreviation's usual meaning, a
warning is given. It is a judgement that lets neighbouring zones pass without one."""
_HOUR = 3600 * MICRO


def is_known(name: str) -> bool:
    return name.upper() in _USUAL


def _in_use(timezone: str, local: np.ndarray) -> dict[str, set[float]]:
    """The zone's own abbreviations in the years of these times, with their hours ahead of UTC."""
    zone = zones.named(timezone)
    moments = local[np.abs(local) < zones.FARTHEST].astype("datetime64[us]")
    found: dict[str, set[float]] = {}
    for year in np.unique(moments.astype("datetime64[Y]").astype(int)) + 1970:
        for month in range(1, 13):
            moment = datetime.datetime(year, month, 15, tzinfo=zone)
            hours = (moment.utcoffset() or datetime.timedelta()) / datetime.timedelta(hours=1)
            found.setdefault(str(moment.tzname()).upper(), set()).add(hours)
    return found


def offset(
    name: str, local: np.ndarray, beside: set[str], timezone: str | None
) -> float | np.ndarray:
    """The UTC offset, in microseconds, of the times `local` marked with `name`, or NaN if unknown.

    The meaning in `timezone` takes precedence. `beside` has every abbreviation in the file.
    """
    name = name.upper()
    hours = _USUAL.get(name, np.nan)
    if name == "IST" and {"IDT", "GMT"} & beside:
        # Israel's summer time is IDT, and Ireland's winter time is GMT.
        hours = 2 if "IDT" in beside else 1
    if timezone is None:
        return hours * _HOUR
    in_use = _in_use(timezone, local)
    own = in_use.get(name, set())
    if len(own) == 1:
        return own.pop() * _HOUR
    if own:
        # The zone changed what the name means in these years, as Moscow did in 2014.
        return local - zones.in_utc(local, timezone)
    offsets = set().union(*in_use.values())
    if name in _LOCAL and offsets == {_LOCAL[name]}:
        return _LOCAL[name] * _HOUR
    if name in _LOCAL and timezone != "UTC" and all(abs(x - hours) > _FAR_HOURS for x in offsets):
        warn_caller(
            f"{name} has several meanings, and none in {timezone}: it is taken as UTC{hours:+g}; "
            "if that is wrong, give timezone as the zone in which the file was written"
        )
    return hours * _HOUR
