_target_: torchinv.systems.StochasticVolatility
persistence: 0.91
volatility: 1.0
scale: 0.5
action_noise: 0.1
