# a second network outputs Z (DeepDerSet)
name: direct
