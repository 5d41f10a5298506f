# Your own module. Add each further argument as +model.KEY=VALUE.
name: custom
_target_: null  # my_file.MyNet: it is called with features and outputs, and returns an nn.Module
