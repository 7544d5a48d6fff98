_target_: torchinv.InverseEnKF
assumed: ${assumed}
members: 50
sampled_gain: null
