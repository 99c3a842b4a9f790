"""The JSON reply of a Prometheus range query, as a table with a row for each sample."""

from typing import Any

import numpy as np
import pandas as pd

from jaxq.io.formats import cells

TIME = "time"
"""The name of the column of Unix times."""
VALUE = "value"
"""The name of the column of the samples' values."""


def series_in(reply: Any) -> list[dict] | None:
    """The series in a Prometheus reply, its `data` or its `result`, or None for other JSON."""
    if isinstance(reply, dict):
        if reply.get("status") == "error" and "errorType" in reply:
            raise ValueError(f"the Prometheus query failed: {reply.get('error')}")
        data = reply.get("data", reply)
        if not (isinstance(data, dict) and {"resultType", "result"} <= data.keys()):
            return [reply] if _is_series(reply) else None
        if data["resultType"] != "matrix":
            raise ValueError(
                f"the Prometheus reply is a {data['resultType']}, of one instant: "
                "save the reply of a range query, /api/v1/query_range"
            )
        if not data["result"]:
            raise ValueError("the Prometheus reply is empty, as the query matched no series")
        if not isinstance(data["result"], list) or not all(map(_is_series, data["result"])):
            raise ValueError("the result of the Prometheus reply is not a list of series")
        return data["result"]
    if isinstance(reply, list) and reply and all(map(_is_series, reply)):
        return reply
    return None


def _is_series(item: Any) -> bool:
    if not isinstance(item, dict) or not isinstance(item.get("metric"), dict):
        return False
    return any(isinstance(item.get(key), list) for key in ("values", "value", "histograms"))


def _samples(series: dict) -> list[list]:
    """The [time, value] pairs of one series. Raises if it is not a range of plain values."""
    if "values" not in series:
        what = "histograms" if "histograms" in series else "one instant"
        raise ValueError(
            f"the Prometheus series holds {what}: save the reply of a range query "
            "for a gauge or a counter"
        )
    samples = series["values"]
    if not isinstance(samples, list) or not all(type(x) is list and len(x) == 2 for x in samples):
        raise ValueError("the values of a Prometheus series must be pairs of a time and a value")
    return samples


def as_table(series: list[dict]) -> pd.DataFrame:
    """A table with a row for each sample, from 1, and columns for time, value and each label.

    `attrs["labels"]` names the columns of labels, and `attrs["metrics"]` has the metrics' names.
    """
    samples = [_samples(one) for one in series]
    sizes = [len(own) for own in samples]
    labels = list(dict.fromkeys(name for one in series for name in one["metric"]))
    cells.check_size(sum(sizes), len(labels) + 2)
    columns = [
        pd.Series([str(pair[position]) for own in samples for pair in own], dtype="string[pyarrow]")
        for position in (0, 1)
    ]
    columns[1] = columns[1].mask(columns[1].isin(["NaN", "None"]), "")
    series_of_row = np.repeat(np.arange(len(series)), sizes)
    for label in labels:
        texts = [str(one["metric"].get(label, "")) for one in series]
        columns.append(pd.Series(texts, dtype="string[pyarrow]").take(series_of_row))
    names = cells.distinct_names(dict(enumerate([TIME, VALUE, *labels])))
    lines = pd.RangeIndex(1, len(series_of_row) + 1)
    table = pd.DataFrame({name: cells.tidy(x.set_axis(lines)) for name, x in zip(names, columns)})
    table.attrs["clock"] = "unix"
    table.attrs["points"] = [TIME, VALUE]
    table.attrs["labels"] = names[2:]
    table.attrs["metrics"] = {str(x["metric"].get("__name__")) for x in series} - {"None"}
    return table
