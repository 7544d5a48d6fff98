_target_: torchinv.InverseUKF
assumed: ${assumed}
kappa: 1.0
