_target_: torchinv.systems.VanDerPol
substeps: 2
damping: 1.0
dt: 0.1
process_noise: [0.262, 0.8]  # per unit of time
