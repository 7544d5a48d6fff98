# @package _global_
# The best settings that we found for Growth against an EnKF. The filter is not told the model.
defaults:
  - override /system: growth
  - override /forward: enkf
  - override /inverse: dpf
  - override /resampler: systematic
  - override /proposal: flow
  - override /loss: components

inverse:
  particles: 1000
  pseudo_particles: 6.0
  latent_dim: 0
  memory_dim: 24
proposal:
  guided: true
  spread: 1.5
observation:
  xhat_only: true
pretrain:
  steps: 10000
  monitor: null
optimizer:
  weight_decay: 0.05
trainer:
  max_epochs: 0  # the parts alone make the filter
data:
  val_runs: 100
