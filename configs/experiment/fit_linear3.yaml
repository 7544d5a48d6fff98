# @package _global_
# Recovers the attacker's sensor noise from its actions alone. The runs are simulated with the true variance, 2.
defaults:
  - override /system: linear3
  - override /forward: kf
  - override /inverse: ikf
  - override /assumed: kf
  - override /resampler: stop_gradient
  - override /loss: action

learn:
  sensor_noise: 10.0
optimizer:
  lr: 0.1
monitor: null
baselines: []
data:
  train_runs: 4000
  steps: 25
  batch_size: 128
  batches_per_epoch: 20
  val_runs: 100
  test_runs: 200
