_target_: fisher.Fisher
N: 100
N_T: 40
std0: 0.5
rate: 1.0
