# A network of fully connected layers.
name: mlp
hidden: [64]  # the width of each hidden layer
activation: relu  # relu or tanh
