"""The figures and the HTML pages, and the saving of a results folder that holds them."""
