# @package _global_
# The best settings that we found for the NanoBench flights, by cross-validation over flights.
defaults:
  - nanobench
  - /symmetries: nanobench

inverse:
  guesses: 3
  memory_dim: 96
  particles: 192
  training_particles: 96
pretrain:
  steps: 7000
  batch_size: 16
  lr: 7.0e-3
  monitor: null
gaps: 0.1
calibrate: 0.9

data:
  val_fraction: 0.16  # flights differ widely, so the calibration needs several
  batch_size: 8
