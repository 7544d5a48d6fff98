defaults:
  - /forward/dekf@_here_
