# @package _global_
# The baseline. The sizes of x, a and u are read off the data.
inverse:
  _target_: torchinv.InverseGRU
  memory_dim: 64
  width: 64
  depth: 2
  remember_changes: false
  angles: []
  action_angles: []

# Its steps are ten times cheaper than a filter's, so it takes ten times as many.
data:
  batches_per_epoch: 1000
optimizer:
  lr: 1.0e-2
  weight_decay: 0.1
