_target_: best_of_two.BestOfTwo
N: 10
T: 2
x0: 100
exercise_dates: 6
