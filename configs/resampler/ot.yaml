_target_: torchinv.resampling.OptimalTransport
epsilon: 0.5
tolerance: null
max_iterations: 2000
