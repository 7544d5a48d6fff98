# The choices that fit starts from. They stand apart from fit.yaml, where they would overrule an experiment's.
defaults:
  - common
  - override system: none
  - override forward: kf
  - override inverse: ikf
  - override resampler: systematic
