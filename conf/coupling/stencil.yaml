name: stencil
scale: true
