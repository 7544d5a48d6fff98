_target_: torchinv.systems.LorenzTaylor
order: 5
tilt: 0.0
dt: 0.02
