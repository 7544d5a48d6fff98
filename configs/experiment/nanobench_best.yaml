# @package _global_
# The best settings that we found for the NanoBench flights.
defaults:
  - nanobench
  - /symmetries: nanobench
  - override /inverse: denkf

inverse:
  readout: true
  remember_changes: true
  latent_dim: 0
pretrain:
  steps: 4500
  batch_size: 32
  loss: {readout: 1.0, components: 0.01}
  monitor: null
optimizer:
  lr: 2.0e-3
trainer:
  max_epochs: 2
calibrate: 0.9

data:
  val_fraction: 0.2  # flights differ widely, so the calibration needs several
  window: 150
  batch_size: 16
  batches_per_epoch: 175
