"""The cascaded tanks benchmark as a task."""

from dynlearn.datasets.tables import TimeSeriesTables
from dynlearn.datasets.tanks import FILE, URL, cascaded_tanks
from dynlearn.tasks.recorded import TimeSeries

_UNSCORED = 50 * 4.0  # seconds at the start of the test record


class CascadedTanksDataModule(TimeSeries):
    """The cascaded tanks benchmark: predict a measured water level from a pump's voltage.

    Node 0 is held at the pump's voltage, and node 2 should follow the lower tank's level. Nodes 1
    and 2 start at the record's first level. Validation is on the training record.

    Metrics: `error`, and `rmse` in volts. On the test split the first 50 samples are not scored,
    and `rmse` is then the benchmark's score.

    Args:
        root: The folder with cascaded_tanks.csv.
        download: Fetch the file if it is missing.
        url: The address to fetch it from.
        seed: Not used; the task draws nothing.
        at_samples: As for `TimeSeries`.
    """

    path_arguments = ("root",)

    def __init__(
        self,
        root: str = "datasets",
        download: bool = False,
        url: str = URL,
        seed: int | None = None,
        at_samples: bool | None = None,
    ) -> None:
        super().__init__(
            FILE,
            targets={"yEst": 2},
            holds={"uEst": 0},
            period="Ts",
            test_columns={"uEst": "uVal", "yEst": "yVal"},
            start_from={"yEst": [1, 2]},
            seed=seed,
            at_samples=at_samples,
        )
        self.root, self.download, self.url = root, download, url
        self._unscored["test"] = _UNSCORED

    def prepare_data(self) -> None:
        if self.download:
            cascaded_tanks(self.root, True, self.url)

    def _find(self, split: str) -> TimeSeriesTables:
        self.files[split] = str(cascaded_tanks(self.root, self.download, self.url))
        return super()._find(split)
