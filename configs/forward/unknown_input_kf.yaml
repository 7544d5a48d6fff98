_target_: torchinv.UnknownInputKF
