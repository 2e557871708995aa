"""The rule for small samples: correct for leverage, and use Satterthwaite's degrees of freedom.

Where few rows or clusters carry an estimate, the usual robust interval is too short, for two
reasons. The fit bends toward those rows, so their residuals understate their errors: that is
leverage. And a variance that is estimated from a few squares is noisy. The rule mends both (Bell
and McCaffrey 2002; Imbens and Kolesár 2016; Pustejovsky and Tipton 2018).

Scale the regressors X and the residuals e by the roots of the weights, and let X include any
absorbed dummies. For the estimate c'b, and with g running over the independent units:

    P = X (X'X)^-1 X',   a = X (X'X)^-1 c,   u_g = (I - P_gg)^(-1/2) a_g       (pseudo-inverse)
    V  = sum_g (u_g' e_g + H2_g + H3_g)^2
    df = tr(K)^2 / tr(K K),   K = U' (I - P) diag(w) (I - P) U,   U = blockdiag(u_g)

P is the hat matrix, and P_gg its block for the rows of unit g. V is the corrected variance, where
H2_g and H3_g are the unit's corrections for ranking. A unit's *score* is u_g' e_g, and K is the
covariance of the scores, units by units.

K and the degrees of freedom come from a *working model*, in which all errors are independent and
normal with one variance. After the scaling, an error's variance is therefore proportional to its
sampling weight w. The degrees of freedom depend on the regressors, weights and clusters, and never
on the outcome.

Start with rule.py, which decides where the rule applies. screen.py rules it out cheaply in most
large samples. Otherwise hat.py builds P, directions.py takes each P_gg apart into eigenvectors, and
satterthwaite.py computes the degrees of freedom from those. correction.py applies the correction to
the influence function. For a line in each of very many groups, groups.py and many_groups.py take
the place of the middle three.
"""
