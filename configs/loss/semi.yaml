# For few labels: the likelihood of every action, and that of the labels where there are any.
mse: 0.0
state_nll: 0.0
action_nll: 1.0
measurement_mse: 0.0
components: 0.1
readout: 0.0
