# choose a scheme that suits the problem and the other settings
# The usual choice is semi_lagrangian. It is dbdp for train=paper, and for the paper's problems
# when accuracy is not set. Models that neither can solve go to galerkin or grid.
name: auto
grading: null
truncation: 0.999
induction: false
induction_stride: 1
