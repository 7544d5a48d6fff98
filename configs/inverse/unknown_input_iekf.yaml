_target_: torchinv.InverseUnknownInputEKF
assumed: ${assumed}
