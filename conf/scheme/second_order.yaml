# a second-order variant of dbdp, with shorter time steps near T
name: second_order
grading: 1.5
truncation: 0.999
induction: false
induction_stride: 1
