defaults:
  - /forward/gsekf@_here_
