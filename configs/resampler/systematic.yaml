_target_: torchinv.resampling.Systematic
