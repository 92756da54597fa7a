"""Sequential Monte Carlo over substitution paths.

"The paper" is Mathews and Schmidler, Improved Bounds for Context-Dependent Evolutionary Models
Using Sequential Monte Carlo. The modules here decide how many particles to run and judge the
result. ``planning`` prepares a run on the host, and ``kernel`` is the compiled algorithm. ``pairs``
and ``trees`` supply what differs between the two: the proposal, its tables and the answers.
"""
