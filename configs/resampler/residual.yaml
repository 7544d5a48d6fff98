_target_: torchinv.resampling.Residual
