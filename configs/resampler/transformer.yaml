# @package _global_
resampler:
  _target_: torchinv.resampling.Transformer
  dim: null  # train fills in the size of a particle
  width: 32
  heads: 2
  depth: 1

# Each pass through the network can amplify a gradient, and over a whole window it can overflow.
truncate: 5
