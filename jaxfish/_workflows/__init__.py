"""What every stock model gets. These know the ``contract``, and no method."""
