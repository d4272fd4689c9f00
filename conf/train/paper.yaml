# The paper's budget. It gives no factor or floor: these are from its authors' demo.
steps: ${by_coupling:{mlp:50000},10000}
batch_size: 8000
lr: 5.0e-4
patience: 500
factor: 0.92
min_lr: 1.0e-7
gradient: full
method: adam
