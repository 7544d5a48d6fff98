# The sizes of x, a and u are read off the data.
_target_: torchinv.DifferentiableInverseEnKF
members: 100
training_members: 16
latent_dim: 3
memory_dim: 64
proposal: ${proposal}
observation: ${observation}
angles: []
action_angles: []
