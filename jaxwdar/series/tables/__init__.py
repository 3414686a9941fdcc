"""Tables in users' files: their layout, dates, numbers and units."""
