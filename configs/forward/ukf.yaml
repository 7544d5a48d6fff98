_target_: torchinv.UKF
kappa: 1.0
