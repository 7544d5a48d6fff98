defaults:
  - /forward/cqkf@_here_
