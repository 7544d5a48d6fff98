_target_: torchinv.InverseSOEKF
assumed: ${assumed}
