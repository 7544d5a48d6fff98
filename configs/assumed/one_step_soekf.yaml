defaults:
  - /forward/one_step_soekf@_here_
