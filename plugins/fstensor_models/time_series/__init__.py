"""A structural time series with regressors (Harvey, 1989; Riani, 2004)."""

from fstensor_models.time_series.model import TimeSeries

__all__ = ["TimeSeries"]
