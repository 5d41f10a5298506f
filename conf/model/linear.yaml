# A weight for each feature and class, and an intercept.
name: linear
