"""The public base class of a user's theory."""

from torch import Tensor, nn

from snfrun.physics.lattice import Lattice


class Theory(nn.Module):
    """A real field with the weight e^{−S}. Keyword-only arguments become `action.*` keys.

    Fields have the shape (batch, *lattice.shape), and with several components a last axis for
    those. Tensors that the class holds follow the device and the precision of the fields.

    >>> import snfrun, torch
    >>> class Wells(snfrun.Theory):
    ...     def action(self, phi):
    ...         return ((phi**2 - 1) ** 2).flatten(1).sum(1)
    >>> Wells(snfrun.Lattice(2, 2)).action(torch.zeros(1, 2, 2)).tolist()
    [4.0]
    """

    components = 1  # real numbers at a site

    def __init__(self, lattice: Lattice) -> None:
        super().__init__()
        self.lattice = lattice

    def action(self, phi: Tensor) -> Tensor:
        """S of each field of the batch, by operations that torch can differentiate."""
        raise NotImplementedError("a theory needs the method action(self, phi)")
