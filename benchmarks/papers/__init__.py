"""The published tables, each as a function that computes our cells beside theirs.

Where a paper is ambiguous or has a misprint, we took the reading that gives its own tables.

- Kim 2: Z takes its allowance from the previous shift estimate, and the score N from the updated one. h(k) is for a
  one-sided ARL of 1,000. Both reset when Z reaches 0. The lower side mirrors the upper, whatever its printed sign.
- Kim 3: MASC and AMASC add 0.5 to the shift's size, and their norm is the squared one. AMASC uses the updated
  estimate.
- Kim 4: The example's target mean lacks its third entry, 13.76. The change-point estimate is a maximum. Table 4.1 has
  equal correlations.
- Kim 5: Against a constant limit, equation 5.11 gains nothing over MEWMA, since its degrees of freedom change with
  the stages selected. We divide it by their χ² quantile at 0.005. The set {1, …, 6} of Table 5.1 is read as six
  unchanged variables.
- Apley and Shi: Run lengths are zero-state, and no onset lies before the first sample. The polynomials carry minus
  signs.
- Jiang, Wang and Tsung: Table 10 comes from uncentred data, with the EWMA started at the sample mean.
- Wang and Tsung: Lags (16, 4) are 16 of the input and 4 of the output. The text has the reverse, which does not give
  their figures. The covariance is the exact stationary one.
"""
