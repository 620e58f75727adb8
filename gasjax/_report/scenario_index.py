"""The index of a batch's tables: its scenarios' names or dates, or else their numbers."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from gasjax._network.network import Network
from gasjax._network.values import shown, suggestion

if TYPE_CHECKING:
    import pandas as pd

_DAYS = {
    r"\d{4}-\d\d?-\d\d?": ("ISO8601",),
    r"\d{4}/\d\d?/\d\d?": ("%Y/%m/%d",),
    r"\d\d?\.\d\d?\.\d{4}": ("%d.%m.%Y",),
    r"\d\d?/\d\d?/\d{4}": ("%d/%m/%Y", "%m/%d/%Y"),
    r"\d\d?-\d\d?-\d{4}": ("%d-%m-%Y", "%m-%d-%Y"),
    r"\d\d?-[A-Za-z]{3}-\d{4}": ("%d-%b-%Y",),
    r"\d\d?-[A-Za-z]{3}-\d\d(?!\d)": ("%d-%b-%y",),
    r"\d\d? [A-Za-z]{3} \d{4}": ("%d %b %Y",),
    r"[A-Za-z]{3} \d\d?, \d{4}": ("%b %d, %Y",),
}


def scenario_index(net: Network, count: int) -> "pd.Index":
    import pandas as pd

    names = net._scenario_names
    if names is None or len(names) != count or not count:
        return pd.RangeIndex(count, name="scenario")
    if (dates := _dates(names)) is not None:
        return dates.rename("scenario")
    is_counted = all(re.fullmatch(r"0|[1-9]\d{0,17}", name, re.A) for name in names)
    return pd.Index(names.astype(np.int64) if is_counted else names.tolist(), name="scenario")


def _dates(names: np.ndarray) -> "pd.DatetimeIndex | None":
    """None unless all names are dates with one reading: 01/02/2031 alone may be January or February."""
    import pandas as pd

    day = next((pattern for pattern in _DAYS if re.match(pattern, names[0])), None)
    time = ("", " %H:%M", " %H:%M:%S")[min(names[0].count(":"), 2)]
    readings = []
    for form in _DAYS[day] if day else ():
        try:
            readings.append(pd.to_datetime(names, format=form if form == "ISO8601" else form + time))
        except ValueError:
            continue
    if len(readings) == 1 or (readings and readings[0].equals(readings[1])):
        return readings[0] if isinstance(readings[0], pd.DatetimeIndex) else None
    return None


def positions(net: Network, count: int, wanted: Any) -> Any:
    """Where a name, a date, or a list or slice of them stands in a batch. "2031-01" is all of January."""
    import pandas as pd

    names = net._scenario_names
    if names is None:
        raise TypeError("these scenarios have no names, so index them by number, slice, mask or list")
    if isinstance(wanted, list):
        return np.concatenate([np.atleast_1d(positions(net, count, item)) for item in wanted])
    if isinstance(wanted, str) and len(found := np.flatnonzero(names == wanted)):
        return int(found[0]) if len(found) == 1 else found
    index = scenario_index(net, count)
    try:
        is_day = isinstance(index, pd.DatetimeIndex) and not isinstance(wanted, str | slice)
        rows = pd.Series(np.arange(count), index).loc[pd.Timestamp(wanted) if is_day else wanted]
    except (KeyError, TypeError, ValueError):
        hint = suggestion(wanted, names[:10_000].tolist())
        raise KeyError(f"there is no scenario {shown(wanted)}{hint}") from None
    return np.asarray(rows) if np.ndim(rows) else int(rows)
