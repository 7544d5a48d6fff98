_target_: torchinv.EKF
