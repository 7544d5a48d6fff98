_target_: torchinv.InverseCKF
assumed: ${assumed}
