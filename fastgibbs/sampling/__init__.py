"""The state of a chain, one module for each Gibbs step, and the sampler that strings them together."""
