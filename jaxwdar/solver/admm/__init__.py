"""The ADMM iteration: hours, master, cuts, penalties, stopping and polish."""
