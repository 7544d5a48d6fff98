# @package _global_
# inverse=gru selects this file. Its steps are ten times cheaper than a filter's, so it takes ten times as many.
data:
  batches_per_epoch: 1000
optimizer:
  lr: 1.0e-2
  weight_decay: 0.1
