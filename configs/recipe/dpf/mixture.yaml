# @package _global_
# inverse=dpf with proposal=mixture selects this file. The parts train first, so the last stage can be short.
inverse:
  particles: 384  # six share each parent
  training_particles: 144
data:
  batch_size: 16
  batches_per_epoch: 50
optimizer:
  weight_decay: 0.1
trainer:
  max_epochs: 2
