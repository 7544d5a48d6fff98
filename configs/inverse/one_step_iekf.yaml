_target_: torchinv.InverseOneStepEKF
assumed: ${assumed}
