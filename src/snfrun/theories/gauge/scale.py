"""The lattice spacing of SU(3) with Wilson's action in four dimensions.

Necco and Sommer, Nucl. Phys. B 622, 328 (hep-lat/0108008), give for 5.7 ≤ β ≤ 6.92

    ln(a/r₀) = −1.6804 − 1.7331 (β − 6) + 0.7849 (β − 6)² − 0.4428 (β − 6)³.

The transition at N_t = 4 lies 0.0075 below that range. It is the one place outside where the
formula is used, as the unit of T/T_c.
"""

from numpy.polynomial import Polynomial

from snfrun.physics.description import Scale

_LOG_SPACING = Polynomial([-1.6804, -1.7331, 0.7849, -0.4428])

SU3 = Scale(
    coupling="beta",
    low=5.7,
    high=6.92,
    log_spacing=lambda beta: float(_LOG_SPACING(beta - 6)),
    critical={4: 5.6925},
    credit=(
        "a/r₀ from Necco and Sommer (hep-lat/0108008), and β_c from Boyd et al. (hep-lat/9602007)"
    ),
)
SCALES = {("su3", 4): SU3}  # for `Description.scales`
