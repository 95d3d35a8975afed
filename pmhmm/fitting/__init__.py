"""Starting values, modes and the labels of states."""
