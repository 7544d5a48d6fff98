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
proposal:  # The guesses carry most of the estimate here, so they get most of the time.
  modes: 2
  memory_dim: 24
  width: 32
pretrain:
  steps: 8000
  loss: {readout: 1.0, components: 0.01}  # or the transition's large gradient would set the clipping for all
  batch_size: 16
  lr: 7.0e-3
  monitor: null
gaps: 0.1
calibrate: 0.9

data:
  val_fraction: 0.16  # flights differ widely, so the calibration needs several
  batch_size: 8
