# @package _global_
# Growth against an EnKF, with labels on 16 runs and none on 2,000. The filter is not told the model.
defaults:
  - override /system: growth
  - override /forward: enkf
  - override /inverse: dpf
  - override /resampler: stop_gradient
  - override /proposal: flow
  - override /loss: semi

data:
  train_runs: 2016
  labelled_runs: 16
  labelled_share: 0.25
  window: 10
  batch_size: 64
inverse:
  latent_dim: 0
  memory_dim: 4
  remember_actions: false
  pseudo_particles: 1.0
  particles: 300
  training_particles: 32
proposal:
  width: 32
  spread: 1.5
observation:
  xhat_only: true
pretrain:
  steps: 300
  batch_size: 32
  monitor: null
optimizer:
  lr: 5.0e-3
# The validation labels would be labels too, so they do not pick the checkpoint.
monitor: action_nll
