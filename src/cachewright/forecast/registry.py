"""The table of forecasts."""

from collections.abc import Callable

from cachewright.errors import InputError, quote, suggest
from cachewright.forecast.claeys import Claeys
from cachewright.forecast.ema import Ema
from cachewright.forecast.past import Forecast, Past
from cachewright.forecast.pooled import Pooled

FORECASTS: dict[str, Callable[[Past], Forecast]] = {"claeys": Claeys, "ema": Ema, "pooled": Pooled}


def forecast_named(name: str) -> Callable[[Past], Forecast]:
    if name not in FORECASTS:
        raise InputError(f"forecast: there is no forecast {quote(name)}. {suggest(name, FORECASTS)}")
    return FORECASTS[name]
