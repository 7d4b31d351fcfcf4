"""What a look would show: action divergence, state ratio and the signal ψ."""
