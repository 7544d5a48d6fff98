# Each part learns from the labels on its own. The filter is run only for validation.
mse: 0.0
state_nll: 0.0
action_nll: 0.0
measurement_mse: 0.0
components: 1.0
readout: 1.0
