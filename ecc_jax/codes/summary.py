"""What there is to say of a code at a glance."""

import numpy as np
from jaxtyping import Int

from ecc_jax.codes import placement
from ecc_jax.codes.matrices import Sparse
from ecc_jax.codes.transmission import Transmission


def of_checks(checks: Sparse, k: int, rate: float) -> dict[str, object]:
    """Its sizes, and the weights of H."""

    def span(weights: Int[np.ndarray, "weights"]) -> str:
        return " to ".join(map(str, sorted({weights.min(), weights.max()})))

    m, n = checks.shape
    return {
        "n": n,
        "k": k,
        "rows": m,
        "rank": n - k,
        "ones": checks.nnz,
        "rate": f"{rate:.4f}",
        "row weights": span(np.diff(checks.indptr)),
        "column weights": span(np.bincount(checks.indices, minlength=n)),
    }


def of_message(positions: Int[np.ndarray, "k"], n: int, is_sent: bool) -> dict[str, object]:
    """Where its message is."""
    where = placement.in_words(positions, n)
    return {"message": where if is_sent else f"not sent as it is; worked out from {where}"}


def of_unsent(transmission: Transmission, hidden: int) -> dict[str, object]:
    """The bits that never meet the channel, if there are any."""
    counts = {
        "punctured bits": int(transmission.punctured.sum()),
        "bits sent": 0 if transmission.is_whole else len(transmission.sent),
        "hidden bits": hidden,
    }
    return {name: count for name, count in counts.items() if count}
