# Our Newton's method over the tree: the fewest rounds, where a message can hold a Hessian.
name: lazy_newton
hessian: auto  # what goes up the tree: whole, blocks (one for each class), or auto (whole up to 1,024 unknowns)
