# What all four commands share. Each command's file adds its own keys.
defaults:
  - _self_
  - system: growth
  - forward: enkf
  - inverse: dpf
  - assumed: default
  - resampler: soft
  - proposal: gaussian
  - observation: gaussian
  - loss: mixed
  - trainer: default
  - data: simulated
  - override /hydra/hydra_logging: none
  - override /hydra/job_logging: none

seed: 0
dtype: float32
overwrite: false

optimizer:
  lr: 2.0e-2
  weight_decay: 0.01

# The commands write their own outputs, once they have checked the paths.
hydra:
  output_subdir: null
  run:
    dir: .
