"""What a study's limits say: broken before PV, in conflict, or binding at a price."""
