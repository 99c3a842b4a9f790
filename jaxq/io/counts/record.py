"""Builds `Observations` from a record of counts: orders the rows, and handles their silences.

A silence is a long time without a row. It may mean lost data, no change, or a count of 0.
"""

import dataclasses

import numpy as np
import pandas as pd

from jaxq.core.warning import warn_caller
from jaxq.io import zones
from jaxq.io.account import Reading, shown
from jaxq.io.counts import samples, sources
from jaxq.io.counts.samples import Samples
from jaxq.io.observations import Observations
from jaxq.io.options import Options
from jaxq.io.parsing import lookalikes
from jaxq.io.parsing.table import ParsedTable, warn_of_clock
from jaxq.io.periods import spacing, states
from jaxq.io.periods.timeline import Hours
from jaxq.io.times import MICRO, SECONDS, monday_before

_MANY_MISSING = 0.05
"""If more than this share of the rows follow a missing step, rows may have been left out on
purpose. It is a judgement that trades a missed warning against a false one for a lossy logger."""


def _check(options: Options, of_arrivals: bool) -> None:
    """Raise if an option does not apply to counts, or contradicts their kind."""
    states.check_silence(options.silence)
    for name in ("on", "off", "above", "bridge", "any_of", "job_lengths"):
        if getattr(options, name) is not None:
            raise ValueError(
                f"{name} does not apply to counts: leave it out, or for busy periods "
                "give level with above"
            )
    if options.cumulative and not of_arrivals:
        raise ValueError(
            "a running total counts arrivals, and not the number present: "
            "give arrivals in place of count"
        )
    if options.silence == "same" and of_arrivals and not options.cumulative:
        raise ValueError(
            "the arrivals of one interval do not hold through a silence: "
            "give silence='off' if no row means no arrival, or silence='gap'"
        )


class Record:
    """The times and the counts of a table. `observations` turns any of its rows into samples.

    Attributes:
        usable: the rows that have a time. The count is NaN in those that were skipped, as a
            missing count still shows that the record was not silent.
        clock: whether the times are clock times.
    """

    def __init__(self, rows: ParsedTable, roles: dict[str, list[str]], by: list[str]) -> None:
        """Parse the times and the counts. `by` names the column of the groups, if there is one."""
        self.rows = rows
        self.roles = roles
        self.of_arrivals = "arrivals" in roles
        (self.name,) = roles["arrivals" if self.of_arrivals else "count"]
        _check(rows.options, self.of_arrivals)
        self.others = rows.table.drop(columns=sum(roles.values(), by))

        time_columns = roles.get("time") or roles.get("start") or roles["end"]
        if rows.options.clock is None and len(time_columns) == 1:
            clock = lookalikes.unix_clock(lookalikes.first_numbers(rows.table[time_columns[0]]))
            rows.options = rows.options._replace(clock=clock)
        ends = None
        if self.of_arrivals and len({"start", "end", "duration"} & roles.keys()) == 2:
            times, ends, self.clock = rows.starts_and_ends(roles, distinct=True)
        else:
            times, self.clock = rows.record_times(time_columns, distinct=True)
        self.zoned = times.zoned
        self.zone = times.zone
        self.usable = rows.usable(time=times.absolute, local=times.local)
        if ends is not None:
            self.usable["end"] = ends
        self.usable["count"] = self._counts()
        if not self.clock:
            warn_of_clock(self.usable["time"])

    def _counts(self) -> pd.Series:
        """The count of each row. A missing or negative count is NaN, and its row is skipped."""
        rows = self.rows
        counts = rows.numbers(self.name)
        if counts.isna().all():
            written = rows.table[self.name][rows.table[self.name] != ""]
            what = (
                f"holds no numbers, only text like {written.iloc[0]!r}"
                if len(written)
                else "is empty"
            )
            raise ValueError(f"the column {self.name} {what}")
        rows.skip(~np.isfinite(counts), "the count is missing or not a number")
        rows.skip(counts < 0, "the count is negative")
        counts = counts.where(np.isfinite(counts) & (counts >= 0))
        if (counts % 1 > 0).any() and not rows.options.cumulative:
            warn_caller(
                f"{self.name} is not all whole numbers, so it may hold averages: averaging hides "
                "peaks, and a plan made from it may be too small"
            )
        return counts

    def _in_order(self, part: pd.DataFrame) -> pd.DataFrame:
        """The rows sorted by time. Among rows with equal times, the newest comes last."""
        moves = np.diff(part["time"].to_numpy())
        # A file that mostly runs backwards has its newest rows first.
        if (moves < 0).sum() > (moves > 0).sum():
            part = part.iloc[::-1]
        return part.sort_values("time", kind="stable")

    def _without_repeats(self, part: pd.DataFrame, on_change: bool) -> pd.DataFrame:
        """Keep only the last row at each time.

        If rows are written `on_change`, several may share a time. Otherwise the repeats are
        reported as skipped, and many that disagree raise an error.
        """
        if part["time"].is_unique:
            return part
        if on_change:
            return part.drop_duplicates("time", keep="last")
        known = part.dropna(subset="count")
        clashes = known.drop_duplicates(["time", "count"]).duplicated("time")
        if clashes.sum() > max(sources.MANY_REPEATS * len(known), 1):
            raise ValueError(
                f"line {clashes.idxmax()}: {clashes.sum():,} rows repeat the time of another with "
                f"a different count, so the record may mix several sources: {sources.ADVICE}"
            )
        repeated = known.duplicated("time", keep="last")
        self.rows.skipped.update(dict.fromkeys(known.index[repeated], "the time is repeated"))
        return part[part.index.isin(known.index[~repeated]) | ~part["time"].isin(known["time"])]

    def _refuse_a_total(self, given: Samples) -> None:
        """Raise if the counts look like a running total and `cumulative` was not given."""
        if self.rows.options.cumulative is None and samples.is_running_total(given.counts):
            raise ValueError(
                f"{self.name} is a running total, as it only rises but for resets: "
                "give arrivals with cumulative=True to take its rise, "
                "or cumulative=False if it is not"
            )

    def _warn_of_missing_zeros(self, given: Samples, step: float) -> None:
        """Warn if rows with a count of 0 seem to have been left out.

        A query that groups events by time writes no row for an empty interval. The signs are many
        missing steps, and a smallest count of 1.
        """
        missing = np.diff(given.t) > (1 + 2 * spacing.JITTER) * step
        many = missing.sum() > max(_MANY_MISSING * len(missing), 2)
        if step and many and np.nanmin(given.counts) == 1:
            warn_caller(
                f"{self.name} is never 0, and {missing.sum():,} rows follow a silence, which "
                "is taken as not known; if no row means 0, give silence='off'"
            )

    def _samples(self, part: pd.DataFrame) -> tuple[Samples, float, str]:
        """The samples with a known count, their step (0 if uneven), and what a silence meant."""
        options = self.rows.options
        part = self._in_order(part)
        labels = self.rows.form.get("labels", [])
        sources.require_one(self.others, part.dropna(subset="count"), labels)
        # A number present or a running total can stay valid until the next row. The arrivals of one
        # interval cannot.
        may_hold = options.cumulative or not self.of_arrivals
        on_change = may_hold and samples.reports_on_change(_as_samples(part))
        silence = options.silence or ("same" if on_change else "gap")
        # For a running total, "off" means no arrivals, so the total stays the same.
        holds = silence == "same" or (silence == "off" and bool(options.cumulative))
        found = _as_samples(self._without_repeats(part, holds or on_change))
        self._refuse_a_total(found)
        step = found.step()
        if found.ends is not None:
            overlap = found.ends[:-1] - found.t[1:] > spacing.JITTER * np.diff(found.t)
            if overlap.sum() > sources.MANY_REPEATS * len(overlap):
                raise ValueError(
                    f"the intervals of {self.name} overlap, so the record may mix several "
                    f"sources: {sources.ADVICE}"
                )
        if options.cumulative and found.ends is not None and holds:
            # The total in an interval's row is the total at the end of that interval.
            found = found._replace(t=found.ends, ends=None)
        if holds:
            found, step = samples.held(found, self.clock)
        elif silence == "off":
            if not step:
                raise ValueError(
                    "silence='off' needs regular samples, but the times are uneven: "
                    "give silence='same' if the count is written when it changes"
                )
            found = samples.filled(found, step, with_zeros=True)
        else:
            if options.silence is None and not options.cumulative:
                self._warn_of_missing_zeros(found, step)
            if may_hold:
                # Readings at random times may lie on the grid of their rounding, which is no step.
                step = spacing.even_step(np.diff(found.t))
        if options.cumulative:
            found = samples.rises(found.known(), step)
        found = found.known()
        if self.of_arrivals and self.roles.keys() == {"end", "arrivals"} and not options.cumulative:
            # The file gives only the end of each interval, so move the times to the starts.
            found = found._replace(t=found.t - (step or spacing.typical(np.diff(found.t))))
        if self.zone:
            # A sample that was filled in or moved may lie across a change of the clocks.
            found = found._replace(offsets=zones.on_the_wall(found.t, self.zone) - found.t)
        return found, step, silence

    def observations(self, part: pd.DataFrame, hours: Hours | None) -> Observations:
        """The samples of these rows of `usable` that lie within the hours."""
        options = self.rows.options
        unit = (options.unit or "minutes") if self.clock else None
        empty = np.zeros(0)
        reading = Reading(
            "arrivals" if self.of_arrivals else "counts",
            {role: " + ".join(names) for role, names in self.roles.items()},
            cumulative=bool(options.cumulative),
            guessed=not {"count", "arrivals"} & options.named.keys(),
        )
        nothing = Observations(empty, None, None, 0, unit, 0, [], reading=reading)
        if part["count"].isna().all():
            return nothing
        found, step, silence = self._samples(part)
        gaps = samples.holes(found, step, self.of_arrivals)
        if hours:
            found = found.at(hours.hold(found.t + found.offsets))
        if not len(found.t):
            return nothing

        wall = found.t + found.offsets
        gaps = gaps.clip(wall.min(), wall.max())
        gaps = gaps[gaps[:, 1] > gaps[:, 0]]
        # The share of gaps counts only the kept hours. The excluded hours become gaps afterwards.
        elapsed = hours.elapsed if hours else np.asarray
        covered = np.ptp(elapsed(wall)) or np.inf
        gap_share = float(np.diff(elapsed(gaps)).sum() / covered)
        if hours:
            gaps = np.concatenate([gaps, hours.closed(wall.min(), wall.max())])
        scale = SECONDS[unit] * MICRO if unit else 1
        origin = monday_before(wall) if unit else 0
        reading = dataclasses.replace(
            reading,
            silence=silence,
            first=shown(wall[0], self.clock),
            last=shown(wall[-1], self.clock),
            gap_share=gap_share,
            origin=str(shown(origin, True)) if unit else None,
            step=step / scale or None,
        )
        return dataclasses.replace(
            nothing,
            reading=reading,
            times=(wall - origin) / scale,
            counts=found.counts,
            gaps=(samples.joined(gaps) - origin) / scale,
            zone=self.zone,
            utc_offsets=found.offsets / scale if self.zoned else None,
        )


def _as_samples(part: pd.DataFrame) -> Samples:
    t = part["time"].to_numpy()
    ends = part["end"].to_numpy() if "end" in part else None
    return Samples(t, part["count"].to_numpy(), part["local"].to_numpy() - t, ends)
