"""What the subtraction models share: the integrals of a dipole's analytic potential.

With sigma_0 the conductivity at the dipole, S its inverse and x the offset from it,

    u_inf = p . S x / (4 pi sqrt(det sigma_0) (x . S x)^(3/2)).

The potential is ``w = chi u_inf`` plus a finite element correction, whose load is

    l(v) = - sum_K int_K (sigma - s_K sigma_0) grad(w) . grad(v)
           - sum_K s_K oint_K sigma_0 grad(u_inf) . n v.

The cutoff chi is 1 on a patch of cells and falls linearly to 0 across the next layer.
By Green's formula any numbers s_K give the same load, if they are 1 in the dipole's
cell and 0 off the patch. The papers take 1 throughout the patch. Taking
``sigma / sigma_0`` in isotropic cells leaves only integrals on tissue interfaces.

In a discontinuous space chi is the patch's indicator, and the face terms of the
bilinear form, applied to w, are subtracted too.
"""
