"""`python -m torch_hiso.keygen name=north output=DIR`: make a site's key and certificate."""

from hydra.conf import HydraConf
from omegaconf import DictConfig

from torch_hiso.base.settings.command_line import admit, hydra_main, run_command
from torch_hiso.base.settings.site import KeygenSettings
from torch_hiso.study.transport.certificates import write_pair


@hydra_main("keygen")
def main(config: DictConfig, context: HydraConf) -> None:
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
