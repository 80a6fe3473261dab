"""Places visits on the scale of an event that was recorded apart from them.

Weeks or visit numbers cannot be compared with days to an event, and most events do not end the
visits. The rows show both: whoever has a visit after which the event can still come was followed
until then.
"""

import numpy as np
import torch

from cohortsmith.errors import Notice
from cohortsmith.frengression.data.grid import find_grid
from cohortsmith.model.field import Numbers
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.study.panel import Flags, Panel

_BY_CHANCE = 0.01
_SOON = 0.25  # of the usual follow-up: an event before this has not ended a later visit
_FINEST = 1e-6  # of the longest time, where times are unrounded


def with_period_starts(
    layout: CohortLayout, panel: Panel, ends_visits: bool | None, warnings: list[Notice]
) -> CohortLayout:
    event = layout.event
    assert event is not None
    ends, statuses = (
        layout.by_name[str(name)].encode(panel.frame[str(name)])[panel.is_first]
        for name in (event.time, event.status)
    )
    attended = ~np.isnan(panel.spread(panel.times))
    if ends_visits is None:
        ends_visits = _ends_visits(attended, ends, statuses < event.causes)
        said = "No visit follows" if ends_visits else "Visits go on after"
        detail = (
            f"{said} the event in {event.status!r}, judging by the rows. If that is wrong, set the "
            f"event's `ends_visits` to {str(not ends_visits).lower()}."
        )
        warnings.append(Notice(code="event_and_visits", detail=detail))
    starts = np.zeros(len(attended))
    if ends_visits:
        tick = max(find_grid(torch.from_numpy(ends)).step, _FINEST * ends.max())
        latest = np.inf
        for visit in reversed(range(max(1, layout.pre_treatment.visits), len(attended))):
            starts[visit] = latest = max(0, min(latest, ends[attended[visit]].min()) - tick)
    update = {"starts": starts.round(9).tolist(), "ends_visits": ends_visits}
    return layout.changed(event=event.model_copy(update=update))


def _ends_visits(attended: Flags, ends: Numbers, had_event: Flags) -> bool:
    for seen in attended[1:]:
        earlier = (had_event & (ends < ends[seen].min())).sum()
        if (1 - seen.mean()) ** earlier < _BY_CHANCE:
            return True
    usual = ends[attended[-1] & ~had_event]
    return bool(len(usual) and ends[attended[-1]].min() >= _SOON * np.median(usual))
