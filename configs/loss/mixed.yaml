# MSE for accuracy, and the two likelihoods for an honest uncertainty.
mse: 1.0
state_nll: 0.1
action_nll: 0.1
measurement_mse: 0.1
components: 0.0
readout: 0.0
