# @package _global_
# KalmanNet's Lorenz task. The runs come from a model of order 5, and the filter is given order 2.
defaults:
  - override /system: lorenz_taylor
  - override /forward: denkf
  - override /inverse: none

system:
  order: 2
forward:
  members: 300
data:
  truth: {order: 5}
  train_runs: 1000
  val_runs: 100
  test_runs: 50
  steps: 100
  test_steps: 2000
  batch_size: 16
  batches_per_epoch: 20
pretrain:
  steps: 2000
optimizer:
  lr: 3.0e-4
trainer:
  max_epochs: 3

# For torchinv evaluate inverse=none
attackers:
  EKF: ekf
  EKF, Q x 10:
    _target_: torchinv.EKF
    system: {_target_: torchinv.systems.LorenzTaylor, order: 2, process_noise: 1.0e-3}
  EKF, true model:
    _target_: torchinv.EKF
    system: {_target_: torchinv.systems.LorenzTaylor, order: 5}
