# Z is the gradient of U, so there is only one network
name: shared
