"""Windows on a tree. Each is solved by pruning, with the sites outside it frozen at a guess.

Single sites are pruned over the whole tree. A wider term is solved only on a piece of the tree:
where both its ends may change, out to the nodes at which its bases are all but certain.
"""
