steps: ${by_coupling:{stencil:1000},2000}
batch_size: 256
lr: ${by_coupling:{mlp:0.003,stencil:0.002},0.005}
patience: ${by_coupling:{stencil:50},100}
factor: 0.6
min_lr: 1.0e-7
gradient: local
