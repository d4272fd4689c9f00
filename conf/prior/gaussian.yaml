name: gaussian
sigma: 0.7071067811865476  # 1/√2: the action at κ = λ = 0
