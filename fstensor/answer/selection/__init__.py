"""The choice of terms on the bulk of the data. docs/terms.md gives the rule.

candidates  the terms of the formula, and which sets of them make a model
subsets     the best sets of each size, by branch and bound
submodels   each set's fit and outliers, and their comparison on one bulk
choice      the model and the bulk that agree, and the units on which each term depends
result      all this as the user gets it
"""
