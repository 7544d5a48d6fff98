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
  particles: 300
  latent_dim: 0
proposal:
  guided: true
observation:
  xhat_only: true
pretrain:
  steps: 3000
optimizer:
  weight_decay: 0.05
trainer:
  max_epochs: 0
