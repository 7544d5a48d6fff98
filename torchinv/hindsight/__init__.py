"""The smoothers behind `Filter.smooth`. Importing a family's module registers it."""

from torchinv.hindsight import banks, ensemble, kalman, learned, particles  # noqa: F401
