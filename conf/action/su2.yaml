name: su2
beta: 2.4
