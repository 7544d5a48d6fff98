# @package _global_
# inverse=denkf with proposal=mixture selects this file. The parts train first, so the last stage can be short.
usual:  # trainer/default.yaml and data/simulated.yaml read these, so that a user's own files still have the last word
  max_epochs: 2
  batch_size: 16
  batches_per_epoch: 50
optimizer:
  weight_decay: 0.1
