_target_: torchinv.OneStepEKF
