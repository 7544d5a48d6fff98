"""torchinv simulate"""

from torchinv.cli.outputs import output_file
from torchinv.cli.settings import Settings
from torchinv.cli.sources import required_system, simulated
from torchinv.data.precision import point_out_rounding
from torchinv.data.writing import write_runs


def run(settings: Settings) -> None:
    output = output_file(settings)
    data = simulated(settings, settings["runs"], settings["steps"], settings.seed)
    point_out_rounding(data, settings.dtype, required_system(settings))
    write_runs(output, data)
    print(f"Wrote {len(data)} runs of {data.x.shape[1]} steps to {output}")
