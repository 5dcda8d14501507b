"""From traced PyTensor graphs to samplers and densities over particles."""
