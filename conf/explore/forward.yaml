# train around the problem's own initial law
name: forward
