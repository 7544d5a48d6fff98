# No defender: train then fits the forward filter to the measurements y.
{}
