_target_: torchinv.KF
steady: false  # true starts from the limiting covariance, so that the gain is constant
