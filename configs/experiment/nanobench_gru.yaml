# @package _global_
# The baseline for nanobench_best, with the same flights, inputs, symmetries and calibration.
defaults:
  - nanobench
  - /symmetries: nanobench
  - override /inverse: gru
  - override /loss: supervised

inverse:
  remember_changes: true
optimizer:
  weight_decay: 0.01
trainer:
  max_epochs: 5
calibrate: 0.9
monitor: mse

data:
  val_fraction: 0.2
  window: 150
  batches_per_epoch: 1000
