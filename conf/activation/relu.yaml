# max(x, 0), which the paper uses
name: relu
z: null
