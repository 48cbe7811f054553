# the paper's deep backward dynamic programming (Algorithm 1 or 2), first order
name: dbdp
grading: 1.0
truncation: 0.999
induction: false
induction_stride: 1
