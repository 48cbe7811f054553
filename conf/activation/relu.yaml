# max(x, 0): the paper's choice
name: relu
z: null
