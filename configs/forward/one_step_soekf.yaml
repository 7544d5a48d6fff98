_target_: torchinv.OneStepSOEKF
