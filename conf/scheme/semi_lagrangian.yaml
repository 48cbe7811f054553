# second order and stable at any step size; follows the controlled dynamics
name: semi_lagrangian
grading: 1.5
truncation: 0.999
induction: false
induction_stride: 1
