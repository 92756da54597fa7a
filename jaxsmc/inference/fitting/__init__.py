"""The likelihoods of pairs and of trees, in the form that the searches of ``optimize`` take."""
