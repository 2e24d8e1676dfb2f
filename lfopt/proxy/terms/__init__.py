"""The terms of the objective, one to a file. `problem.Term` is what each implements."""
