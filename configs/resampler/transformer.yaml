_target_: torchinv.resampling.Transformer
dim: null  # train fills in the size of a particle
width: 32
heads: 2
depth: 1
