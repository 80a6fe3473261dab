"""From a study and its dataset to the layout and the rows that are fitted."""
