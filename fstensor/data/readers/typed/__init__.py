"""Files whose columns already have types: those of Arrow, SPSS, Stata, SAS, R and MATLAB."""
