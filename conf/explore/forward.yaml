# simulate forward from the problem's own initial law
name: forward
