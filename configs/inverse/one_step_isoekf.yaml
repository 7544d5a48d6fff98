_target_: torchinv.InverseOneStepSOEKF
assumed: ${assumed}
