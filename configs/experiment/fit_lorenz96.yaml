# @package _global_
# Recovers the forcing from the measurements alone, through a forward EnKF. The runs are simulated with 8.
defaults:
  - override /system: lorenz96
  - override /forward: enkf
  - override /inverse: none
  - override /loss: action

forward:
  members: 40
  inflation: 1.06
learn:
  forcing: 4.0
optimizer:
  lr: 0.1
truncate: 10
monitor: null
data:
  steps: 100
  batch_size: 4
  batches_per_epoch: 12
