# Train it with inverse=none. To use the result as an attacker, choose forward=trained.
_target_: torchinv.DifferentiablePF
system: true  # start from the chosen system, if there is one, and learn a correction
correct_sensor: false
particles: 100
training_particles: 32
state_dim: null  # read off the data, unless a log has no x
latent_dim: null  # 0 with a system
memory_dim: null
guesses: null  # one with proposal=mixture
proposal: null  # the corrected system, unless there is none or proposal= is given
observation: null  # the system's sensor, unless there is none or observation= is given
resampler: ${resampler}
ess_threshold: 1.0
angles: []
measurement_angles: []
