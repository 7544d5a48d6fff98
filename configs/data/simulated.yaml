# Training draws random windows. Validation and test use whole runs.
window: 50
batch_size: ${oc.select:usual.batch_size,48}
batches_per_epoch: ${oc.select:usual.batches_per_epoch,100}
components: null  # the state components to score; all by default
groups: {}  # named lists of state components, each of which gets its own RMSE

# Simulation, while path is null
steps: null  # the system's horizon
test_steps: null  # of the test runs, if not the same
truth: null  # such as {order: 5}: settings of the system that only the simulation gets, or another system's _target_

# Logs
path: null
val_fraction: 0.1
test_fraction: 0.1
columns:
  run: run
  step: k
  time: t
  x: null  # x0, x1, ...
  a: null
  xhat: null
  u: null
  y: null
