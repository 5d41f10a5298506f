"""python -m torch_hiso.predict model=RUN/model.npz data.path=FILE output=OUT.csv"""

from pathlib import Path

from hydra.conf import HydraConf
from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf

from torch_hiso.base.settings.command_line import CONFIG_DIR, admit, hydra_main, run_command
from torch_hiso.base.settings.job import PredictSettings
from torch_hiso.errors import InputError

_UNFINISHED = (
    "warning: This model's run ended as max_steps, before it converged, so the predictions may be "
    "far off. Follow that run's warning, and train again."
)


def predict(settings: PredictSettings) -> list[str]:
    """Write the predictions that `settings` ask for, and return the lines to print."""
    # Imported here, so that --help is quick.
    import numpy as np

    from torch_hiso.base.remarks import Remarks, counted
    from torch_hiso.run.prediction import logits_of, read_rows, score_lines, write_predictions
    from torch_hiso.run.storage.model_file import load_model

    paths = (settings.files.model, settings.data.path, settings.files.output)
    model_path, source, output = (Path(str(path)).expanduser() for path in paths)
    labels = [("data.labels", Path(path).expanduser()) for path in settings.data.labels]
    _check_output(output, [("model", model_path), ("data.path", source), *labels])

    model = load_model(model_path, settings.target).at_site(settings.site)
    remarks = Remarks()
    rows = read_rows(model.encoding, settings.data, remarks, settings.keep or (), settings.site)
    logits = logits_of(model, rows, remarks)
    write_predictions(output, model.encoding, logits, rows)
    written = f"wrote {counted(int((~np.isnan(logits[:, 0])).sum()), 'prediction')} to {output}"
    scores = score_lines(logits, rows.encoded, model.encoding)
    warnings = [_UNFINISHED] if model.is_unfinished else []
    return [*warnings, *remarks.lines(), written, *scores]


def _check_output(output: Path, inputs: list[tuple[str, Path]]) -> None:
    if not output.exists():
        return
    if not output.is_file():
        raise InputError(f"output={output} is a folder or a device. Give a file, such as out.csv.")
    for key, path in inputs:
        if path.exists() and output.samefile(path):
            raise InputError(f"output={output} would overwrite {key}={path}. Choose another file.")


# With conf/ on its search path, Hydra would take model=FILE for a choice from conf/model. So it
# gets only its own folder, and `command` hands it the one file.
@hydra_main("predict", folder="pkg://hydra.conf")
def main(config: DictConfig, context: HydraConf) -> None:
    settings, _ = admit(PredictSettings, config, context.overrides.task)
    print("\n".join(predict(settings)))


def command() -> None:
    store = ConfigStore.instance()
    store.store("predict", OmegaConf.load(Path(CONFIG_DIR, "predict.yaml")))
    try:
        run_command(main)
    finally:
        del store.repo["predict.yaml"]


if __name__ == "__main__":
    command()
