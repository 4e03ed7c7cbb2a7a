"""A formula and the columns that it names, to a design matrix.

text           the formula as typed to code, in which a symbol stands for each column
algebra        the code of a right-hand side to terms
selection      a formula resolved against a table: the dot, and each column's role
expressions    the value of one expression, with what it may call: functions, bases and factors
parts          the evaluated expressions of a model
design         terms and parts to the columns of a matrix
specification  all this as plain data, which an archive stores
"""
