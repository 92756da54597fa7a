"""Windows on a tree: each is pruned up the tree, with the sites outside it held at a guess.

Single sites are pruned over the whole tree. A wider term is solved only on the pieces of the tree
where both its ends may change, between nodes at which the window's bases are all but certain.
"""
