_target_: torchinv.resampling.Soft
mixing: 0.7
scheme: {_target_: torchinv.resampling.Systematic}
