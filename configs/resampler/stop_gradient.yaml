_target_: torchinv.resampling.StopGradient
scheme: {_target_: torchinv.resampling.Systematic}
