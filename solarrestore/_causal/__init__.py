"""The adaptive causal autoregressive restorer."""
