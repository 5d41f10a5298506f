"""`python -m torch_hiso.site`: take part in a study as one site. conf/site.yaml lists the keys."""

import os
from contextlib import suppress
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from torch_hiso.settings.admission import admit
from torch_hiso.settings.command_line import CONFIG_DIR, one_message_on_failure, run_command
from torch_hiso.settings.site import SiteSettings
from torch_hiso.sites.membership import join_study
from torch_hiso.support.start_up import loading_libraries


@hydra.main(config_path=CONFIG_DIR, config_name="site", version_base="1.3")
def main(config: DictConfig) -> None:
    context = HydraConfig.get()
    os.chdir(context.runtime.cwd)
    folder = Path(context.runtime.output_dir)
    try:
        with one_message_on_failure():
            member = join_study(*admit(SiteSettings, config, context.overrides.task), folder)
            # Imported here so that --help and a refusal do not wait for PyTorch.
            with loading_libraries():
                from torch_hiso.sites.dry_run import dry_run
                from torch_hiso.sites.taking_part import take_part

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
