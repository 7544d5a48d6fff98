defaults:
  - common
  - _self_
  - experiment: null

output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S}

# The known-model filters in the final table. They are left out with system=none.
baselines:
  - {_target_: torchinv.InverseEKF}
  - {_target_: torchinv.InverseEnKF, members: 50}
  - {_target_: torchinv.InversePF, particles: 50, assumed: "${assumed}"}
  - {_target_: torchinv.InversePF, particles: 50, assumed: "${forward}"}
