"""Each family's prediction of its next observation, and forecasts. Importing it registers them with `core`."""

from torchinv.foresight import forecasting, forward, inverse, learned, linear, rkhs  # noqa: F401
