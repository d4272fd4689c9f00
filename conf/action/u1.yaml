name: u1
beta: 2.0
