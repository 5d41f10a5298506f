# The paper's algorithm, in discrete time.
name: dhiso
form: semi_implicit  # semi_implicit, clipped, or euler (the paper to the letter)
metric: auto  # start (the mean Hessian at the start), scalar (the paper's), or auto: start if it fits
step_size: null  # h; null is 1, 0.1 and 0.01 for the three forms
sign_gain: null  # k; null is infinite for semi_implicit, else 1
consensus_gain: null  # c; null is set from the Hessians and the graph for semi_implicit, else 1
