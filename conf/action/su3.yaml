name: su3
beta: 6.0
