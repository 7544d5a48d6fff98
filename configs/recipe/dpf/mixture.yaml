# @package _global_
# inverse=dpf with proposal=mixture selects this file. The parts train first, so the last stage can be short.
inverse:
  particles: 384  # six share each parent
  training_particles: 144
usual:  # trainer/default.yaml and data/simulated.yaml read these, so that a user's own files still have the last word
  max_epochs: 2
  batch_size: 16
  batches_per_epoch: 50
optimizer:
  weight_decay: 0.1
