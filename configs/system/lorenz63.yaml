_target_: torchinv.systems.Lorenz63
sigma: 10.0
rho: 28.0
dt: 0.01
