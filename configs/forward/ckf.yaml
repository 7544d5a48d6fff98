_target_: torchinv.CKF
