_target_: torchinv.InverseKF
assumed: ${assumed}
steady: false  # true starts from the limiting covariance, so that the gain is constant
