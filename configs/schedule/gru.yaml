# @package _global_
# inverse=gru selects this file. It trains for about as long as the default filter does.
data:
  batches_per_epoch: 800
optimizer:
  lr: 1.0e-2
  weight_decay: 0.1
