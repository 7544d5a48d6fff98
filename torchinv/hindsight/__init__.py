"""The smoothers behind `Filter.smooth`. Importing a family's module registers it."""

from torchinv.hindsight import banks, kalman  # noqa: F401
