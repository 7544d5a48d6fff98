_target_: torchinv.InverseKF
assumed: ${assumed}
