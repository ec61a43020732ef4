"""Visit, subject and cohort graphs, and the engines that run them."""
