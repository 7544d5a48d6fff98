# A mixture of Gaussians, from a recurrent memory of each particle's own path.
_target_: torchinv.learned.MixtureProposal
_partial_: true
width: 64
depth: 1
guided: false
spread: 1.0
modes: 6
memory_dim: 48
children: 6
