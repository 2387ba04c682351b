"""A sweep's result, which prints as a table, plots itself and gives its points as rows."""

from typing import TYPE_CHECKING, Any, Self

from ecc_jax import storage
from ecc_jax.errors import InputError
from ecc_jax.reporting import plots, tables, targets
from ecc_jax.reporting.estimates import Estimate
from ecc_jax.results.measurements import Measurements
from ecc_jax.runtime import display
from ecc_jax.storage import documents

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Measurements):
    """A decoder's error rates on a code, as `sweep` returns them; docs/sweeps.md has the file.

    `result.at(4).ber` has `estimate`, `low` and `high`. `print(result)` shows every point.
    """

    @classmethod
    def load(cls, path: storage.PathLike) -> Self:
        """Reads a result file of any release; its figures are worked out again from its counts."""
        document = documents.read_json(path, "result")
        try:
            return cls.from_json(document)
        except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
            raise InputError(f"the result file {path} is damaged: {error!r}") from None

    def __str__(self) -> str:
        return tables.summary(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        has_frames = any(point.frames for point in self.points)
        return tables.summary(self, "html") + (display.picture(self.plot()) if has_frames else "")

    def rows(self) -> list[dict[str, Any]]:
        """A flat dict for each point, as `pandas.DataFrame` and `csv.DictWriter` take them.

        A rate is 0 where no error was seen; its `_high` column then has the bound.
        """
        rows = []
        for point in self.points:
            row = {"code": self.code["name"], "decoder": self.label, "channel": self.channel}
            row |= {"modulation": self.modulation} | self.place_of(point)
            for name in ("frames", "frame_errors", "bit_errors"):
                row[name] = getattr(point, name)
            for name in ("ber", "fer", "message_ber", "message_fer", "ml_bound"):
                row[name], row[f"{name}_low"], row[f"{name}_high"] = getattr(point, name)
            rows.append(row | {"mean_steps": point.mean_steps, "stop_reason": point.stop_reason})
        return rows

    def required_ebn0(self, *, fer: float | None = None, ber: float | None = None) -> Estimate:
        """The Eb/N0 at which it reaches a target, with an `estimate`, a `low` and a `high`.

        It never extrapolates. Unless two points lie around the target, its error says which to add.
        """
        return targets.required_ebn0(self, fer=fer, ber=ber)

    def plot(self, path: storage.PathLike | None = None, **options: Any) -> "Figure":
        """Its curves as a figure, with the options of `reporting.plot`."""
        return plots.plot([self], path, **options)
