_target_: torchinv.resampling.Multinomial
