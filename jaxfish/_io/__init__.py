"""Tables, configs and result folders."""
