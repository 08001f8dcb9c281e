"""The meta-analysis of rates of increase."""
