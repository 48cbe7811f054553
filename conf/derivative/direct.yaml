# Z is the output of a second network (the paper's DeepDerSet)
name: direct
