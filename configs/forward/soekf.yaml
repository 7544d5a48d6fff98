_target_: torchinv.SOEKF
