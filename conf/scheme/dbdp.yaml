# the paper's Algorithm 1 or 2, as the problem needs: first order in time
name: dbdp
grading: 1.0
truncation: 0.999
induction: false
induction_stride: 1
