"""A folder for each method: its model, inputs, faster forms, checks, figures and study design."""
