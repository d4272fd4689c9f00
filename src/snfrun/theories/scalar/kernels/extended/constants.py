"""The constants of a sweep or a work start with the coefficients of an `ExtendedAction`."""

KAPPA, A, LAM, FIELD, SEXTIC, SEAM_SHIFT, OWN = range(7)
