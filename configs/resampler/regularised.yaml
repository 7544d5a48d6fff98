_target_: torchinv.resampling.Regularised
bandwidth: null
scheme: {_target_: torchinv.resampling.Systematic}
