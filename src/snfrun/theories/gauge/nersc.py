"""SU(3) links in four dimensions as a NERSC file, which most lattice codes read."""

import itertools

import numpy as np

from snfrun.base.arrays import Floats
from snfrun.base.errors import InputError


def _in_double_precision(links: Floats) -> Floats:
    """The nearest special unitary matrices. Readers expect them to the precision of the file."""
    u = links.astype(complex)
    u = 1.5 * u - 0.5 * u @ u.conj().swapaxes(-1, -2) @ u
    return u / np.linalg.det(u)[..., None, None] ** (1 / 3)


def _plaquette(u: Floats) -> float:
    def path(mu: int, nu: int) -> Floats:
        return u[..., mu, :, :] @ np.roll(u[..., nu, :, :], -1, mu)

    planes = itertools.combinations(range(4), 2)
    return sum(np.vdot(path(nu, mu), path(mu, nu)).real for mu, nu in planes) / (u.size / 2)


def file_of(links: Floats, number: int) -> tuple[str, bytes]:
    """The name and the content, for links of the shape (x, y, z, t, direction, row, column).

    The file has x as its fastest coordinate, and big-endian numbers.
    """
    if links.shape[-3:] != (4, 3, 3):
        raise InputError(
            "NERSC files hold SU(3) links in four dimensions: export needs a run with action=su3 "
            "lattice.dim=4. Other links are in the group configs/ of the result file."
        )
    u = _in_double_precision(links)
    data = u.transpose(3, 2, 1, 0, 4, 5, 6).astype(">c16").tobytes()
    header = {
        "HDR_VERSION": "1.0",
        "DATATYPE": "4D_SU3_GAUGE_3x3",
        "STORAGE_FORMAT": "1.0",
        **{f"DIMENSION_{mu + 1}": u.shape[mu] for mu in range(4)},
        "LINK_TRACE": f"{np.trace(u, axis1=-2, axis2=-1).real.mean() / 3:.15f}",
        "PLAQUETTE": f"{_plaquette(u):.15f}",
        **{f"BOUNDARY_{mu + 1}": "PERIODIC" for mu in range(4)},
        "CHECKSUM": f"{int(np.frombuffer(data, '>u4').sum(dtype=np.uint64)) % 2**32:x}",
        "SEQUENCE_NUMBER": number,
        "CREATOR": "snfrun",
        "FLOATING_POINT": "IEEE64BIG",
    }
    lines = "".join(f"{key} = {value}\n" for key, value in header.items())
    return f"links.{number}.nersc", f"BEGIN_HEADER\n{lines}END_HEADER\n".encode() + data
