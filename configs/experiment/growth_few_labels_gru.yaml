# @package _global_
# The baseline for growth_few_labels. It also forecasts the actions of the unlabelled runs. It soon overfits, so it
# may use the labels of the validation runs to stop in time.
defaults:
  - override /system: growth
  - override /forward: enkf
  - override /inverse: gru

data:
  train_runs: 2016
  labelled_runs: 16
  labelled_share: 0.5
  batch_size: 32
  batches_per_epoch: 20
loss:
  action_nll: 1.0
trainer:
  max_epochs: 20
monitor: mse
calibrate: null
