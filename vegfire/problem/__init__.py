"""From a model to its Hamiltonian, its weak form and its flat states."""
