_target_: torchinv.InverseUnknownInputKF
assumed: ${assumed}
