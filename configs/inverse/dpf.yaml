# The sizes of x, a and u are read off the data.
_target_: torchinv.DifferentiableInversePF
particles: 100
training_particles: 16
latent_dim: 3
memory_dim: 64
remember_actions: true
remember_changes: null  # true with proposal=mixture
readout: false
guesses: null  # networks whose direct guess is blended in: with proposal=mixture one, or two for a log
measurement_dim: null  # the size of y with proposal=joint, and otherwise 0
proposal: ${proposal}
observation: ${observation}
resampler: ${resampler}
ess_threshold: 1.0
pseudo_particles: 0.0
angles: []
action_angles: []
measurement_angles: []
