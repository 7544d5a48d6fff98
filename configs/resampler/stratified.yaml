_target_: torchinv.resampling.Stratified
