defaults:
  - /forward/enkf@_here_
