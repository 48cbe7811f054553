# second order in time, on a grid that is finer near T
name: second_order
grading: 1.5
truncation: 0.999
induction: false
induction_stride: 1
