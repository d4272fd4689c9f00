name: cnn
scale: true
width: 1
depth: 1
kernel_size: 3
