"""`python -m torch_hiso.site`: take part in a study as one site. conf/site.yaml lists the keys."""

from contextlib import suppress
from pathlib import Path

from hydra.conf import HydraConf
from omegaconf import DictConfig, OmegaConf

from torch_hiso.base.settings.command_line import admit, hydra_main, loading_libraries, run_command
from torch_hiso.base.settings.site import SiteSettings
from torch_hiso.study.membership import join_study


@hydra_main("site")
def main(config: DictConfig, context: HydraConf) -> None:
    folder = Path(context.runtime.output_dir)
    try:
        member = join_study(*admit(SiteSettings, config, context.overrides.task), folder)
        # Imported here so that --help and a refusal do not wait for PyTorch.
        with loading_libraries():
            from torch_hiso.study.dry_run import dry_run
            from torch_hiso.study.taking_part import take_part

        (dry_run if member.site.dry_run else take_part)(member)
    finally:
        if OmegaConf.is_interpolation(context.run, "dir"):
            # This removes the folder only if nothing was written to it.
            with suppress(OSError):
                folder.rmdir()


def command() -> None:
    run_command(main)


if __name__ == "__main__":
    command()
