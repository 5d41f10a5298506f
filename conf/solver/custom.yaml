# A solver of your own: see docs/python.md. Add its settings as in +solver.step_size=0.1.
_target_: null  # its class, as my_file.MySolver
