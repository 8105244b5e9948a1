"""The profiles on offer, and repair issues for those that cannot be used."""

from collections.abc import Mapping
from pathlib import Path

from homeassistant.core import HomeAssistant, callback
from homeassistant.helpers import issue_registry as ir

from fieldbridge.config import DeviceConfig
from fieldbridge.faults import ConfigError
from fieldbridge.files import builtin_profiles, load_profiles
from fieldbridge.profile import Profile

from .const import CONF_PROFILE, DOMAIN
from .markdown import bullets, literal
from .stored import bus_entries, device_config_of

OWN = "profiles/"
"""Starts the key of a user's profile, so that a built-in one never stands in for it."""

_Issues = dict[str, tuple[str, dict[str, str]]]


async def async_load_profiles(hass: HomeAssistant) -> dict[str, Profile]:
    """Every usable profile by its key, as the files are now. Updates the repair issues."""
    folder = Path(hass.config.path(DOMAIN, OWN))
    profiles, errors = await hass.async_add_executor_job(_load, folder)
    _replace_issues(hass, _file_issues(errors) | _device_issues(hass, profiles))
    return profiles


def usable_config(
    data: Mapping[str, object], profiles: Mapping[str, Profile]
) -> DeviceConfig | None:
    """None for a device that has a repair issue."""
    profile = profiles.get(str(data[CONF_PROFILE]))
    try:
        return device_config_of(data, profile) if profile else None
    except ConfigError:
        return None


def model_name(profile: Profile) -> str:
    return f"{profile.manufacturer} {profile.model}".strip() or profile.name


def _load(folder: Path) -> tuple[dict[str, Profile], list[ConfigError]]:
    own, errors = load_profiles(folder)
    return builtin_profiles() | {OWN + name: profile for name, profile in own.items()}, errors


def _file_issues(errors: list[ConfigError]) -> _Issues:
    issues: _Issues = {}
    for error in errors:
        file = Path(error.problems[0].file or OWN).name
        details = {"file": file, "problems": bullets(error.problems)}
        issues[f"broken_profile_{file}"] = "broken_profile", details
    return issues


def _device_issues(hass: HomeAssistant, profiles: Mapping[str, Profile]) -> _Issues:
    issues: _Issues = {}
    for entry in bus_entries(hass):
        for subentry in entry.subentries.values():
            key = subentry.data[CONF_PROFILE]
            issue_id = f"device_{subentry.subentry_id}"
            details = {"device": subentry.title, "profile": literal(key)}
            if key not in profiles:
                issues[issue_id] = "missing_profile", details
                continue
            try:
                device_config_of(subentry.data, profiles[key])
            except ConfigError as error:
                issues[issue_id] = "unfit_profile", details | {"problems": bullets(error.problems)}
    return issues


@callback
def _replace_issues(hass: HomeAssistant, issues: _Issues) -> None:
    for domain, issue_id in list(ir.async_get(hass).issues):
        if domain == DOMAIN and issue_id not in issues:
            ir.async_delete_issue(hass, DOMAIN, issue_id)
    for issue_id, (key, details) in issues.items():
        ir.async_create_issue(
            hass,
            DOMAIN,
            issue_id,
            is_fixable=True,
            severity=ir.IssueSeverity.ERROR,
            translation_key=key,
            translation_placeholders=details,
        )
