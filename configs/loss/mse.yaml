# Squared error against xhat. It leaves the reported uncertainty untrained.
mse: 1.0
state_nll: 0.0
action_nll: 0.0
measurement_mse: 0.0
components: 0.0
readout: 0.0
