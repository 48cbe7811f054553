# Z is the gradient of U
name: shared
