# @package _global_
# The baseline for nanobench_best, with the same flights, inputs, symmetries, optimiser, averaging and time.
defaults:
  - nanobench
  - /symmetries: nanobench
  - override /inverse: gru
  - override /loss: supervised

inverse:
  guesses: 2
loss:
  readout: 1.0
optimizer:
  lr: 7.0e-3
trainer:
  max_epochs: 7
gaps: 0.1
calibrate: 0.9
monitor: mse

data:
  val_fraction: 0.16
  batch_size: 16
  batches_per_epoch: 1000
