"""A user's own stock model, brought under the contract. Read ``model`` first."""
