_target_: torchinv.QKF
order: 3
