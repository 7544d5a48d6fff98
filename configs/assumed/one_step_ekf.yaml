defaults:
  - /forward/one_step_ekf@_here_
