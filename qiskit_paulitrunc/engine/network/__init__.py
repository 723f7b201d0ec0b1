"""Takes the state forward in a tensor network, to meet the observable on its way back."""
