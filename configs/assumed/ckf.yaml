defaults:
  - /forward/ckf@_here_
