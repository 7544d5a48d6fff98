_target_: torchinv.EnKF
members: 25
sampled_gain: null
