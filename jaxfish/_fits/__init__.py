"""For each method: a sampler, its checks and its result."""
