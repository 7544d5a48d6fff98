_target_: torchinv.InverseEKF
assumed: ${assumed}
