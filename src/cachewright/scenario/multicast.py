"""The keys `catchment` and `multicast` → what is multicast, and what a plan gains by it."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from cachewright.errors import InputError
from cachewright.evaluation.multicast import Gain, multicast_gain
from cachewright.formats.times import SECOND
from cachewright.model.arrays import Floats
from cachewright.model.multicast import Multicast
from cachewright.model.placement import Placement, Selection
from cachewright.model.problem import Problem
from cachewright.scenario.inputs import Inputs


def multicast_of(catchment: float | None, kinds: Sequence[str], problem: Problem) -> Multicast:
    if kinds and catchment is None:
        raise InputError("multicast is set, but not catchment, the time for which a server gathers requests. Set it.")
    if catchment is not None and problem.network is None:
        raise InputError("catchment merges paths, and costs has none. Remove it, or give a topology instead.")
    wanted = (not kinds or kind in kinds for kind in ("vod", "live", "fills"))
    return Multicast(catchment or 0.0, *wanted)


def check_multicast(inputs: Inputs) -> None:
    multicast = multicast_of(inputs.settings.catchment, inputs.settings.multicast, inputs.problem)
    if multicast.catchment and inputs.problem.period is None:
        raise InputError("catchment needs the rate of requests. Set period to the time that the demand covers.")


def gain_of(inputs: Inputs, placement: Placement, selection: Selection | None) -> Gain | None:
    if inputs.settings.catchment is None:
        return None
    multicast = multicast_of(inputs.settings.catchment, inputs.settings.multicast, inputs.problem)
    return multicast_gain(inputs.problem, placement, multicast, _periods(inputs), selection)


def _periods(inputs: Inputs) -> Floats:
    """A live channel's requests for one segment all come within moments, which the logs show."""
    period, urls = np.full(len(inputs.problem.catalogue), inputs.problem.period or 1.0), inputs.traffic.urls
    if urls is not None and inputs.traffic.span is not None and inputs.settings.forecast is None:
        lasting = ((pl.col("last") - pl.col("first")) / SECOND).mean()
        live = urls.filter(~pl.col("pin"), pl.col("lines") > 1).group_by("item_index").agg(seconds=lasting).drop_nulls()
        period[live["item_index"].to_numpy()] = np.maximum(live["seconds"].to_numpy(), 1.0)
    return period
