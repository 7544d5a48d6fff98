"""torchinv evaluate"""

from torchinv.cli.results import output_folder, report, write_config
from torchinv.cli.settings import Settings, inverse_filter
from torchinv.cli.sources import logged_splits, read_for, simulated_split
from torchinv.core.errors import DivergenceError


def run(settings: Settings) -> None:
    folder = output_folder(settings)
    inverse, settings = inverse_filter(settings)
    if settings["data"]["path"] is None:
        data = simulated_split(settings, "test")
    else:
        data = read_for(inverse, settings.path("data.path"), settings.columns).data.to(settings.dtype)
        if settings["checkpoint"] is not None and "data.path" not in settings.typed:
            data = logged_splits(settings, data).test
    metrics = report([inverse], data, settings, folder)
    write_config(folder, settings.config)
    if metrics["diverged"] == len(data):
        raise DivergenceError(f"{metrics['filter']} diverged in every run.")
    print(f"Saved metrics.json in {folder}")
