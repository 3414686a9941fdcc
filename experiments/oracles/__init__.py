"""Independent solutions of the model. They share no code with the solver or the audit."""
