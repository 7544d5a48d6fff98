_target_: torchinv.KF
