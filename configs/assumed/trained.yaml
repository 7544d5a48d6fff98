defaults:
  - /forward/trained@_here_
