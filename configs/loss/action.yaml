# Negative log-likelihood of the actions, which needs no labels.
mse: 0.0
state_nll: 0.0
action_nll: 1.0
measurement_mse: 0.0
components: 0.0
readout: 0.0
