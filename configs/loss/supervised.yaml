# mixed without the likelihood of the actions, for observation models that are not normalised.
mse: 1.0
state_nll: 0.1
action_nll: 0.0
measurement_mse: 0.1
components: 0.0
readout: 0.0
