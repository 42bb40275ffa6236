"""Tables whose columns are variables, by Hoff's (2007) Gaussian copula with factors."""
