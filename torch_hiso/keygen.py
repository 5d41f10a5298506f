"""`python -m torch_hiso.keygen name=north output=DIR`: make a site's key and certificate."""

import os

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from torch_hiso.network.remote.certificates import write_pair
from torch_hiso.settings.admission import admit
from torch_hiso.settings.command_line import CONFIG_DIR, one_message_on_failure, run_command
from torch_hiso.settings.site import KeygenSettings


@hydra.main(config_path=CONFIG_DIR, config_name="keygen", version_base="1.3")
def main(config: DictConfig) -> None:
    context = HydraConfig.get()
    os.chdir(context.runtime.cwd)
    with one_message_on_failure():
        settings, _ = admit(KeygenSettings, config, context.overrides.task)
        key, public, certificate = write_pair(settings.name, settings.output, settings.days)
        print(
            f"private key  {key}: keep it on this machine",
            f"certificate  {public}: send it to whoever writes the study file",
            f"valid until  {certificate.parsed.not_valid_after_utc:%Y-%m-%d}",
            f"fingerprint  {certificate.fingerprint}",
            sep="\n",
        )


def command() -> None:
    run_command(main)


if __name__ == "__main__":
    command()
