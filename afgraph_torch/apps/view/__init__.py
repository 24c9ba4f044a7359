"""`afgraph view`: one page on which to look at the hierarchy, mark objects, and find the rest."""
