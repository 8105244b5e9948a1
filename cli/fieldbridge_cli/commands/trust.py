from typing import Annotated

import typer

from fieldbridge.files import load_site
from fieldbridge_cli.errors import BadInputError
from fieldbridge_cli.output import show_table, tell
from fieldbridge_cli.parameters import SitePath


def trust(
    site: SitePath,
    fingerprint: Annotated[
        str | None,
        typer.Argument(metavar="[FINGERPRINT]", help="The one to accept; its first 8 digits do."),
    ] = None,
    revoke: Annotated[bool, typer.Option("--revoke", help="Stop accepting it.")] = False,
) -> None:
    """List the certificates of OPC UA clients, or accept one. A running server follows."""
    from fieldbridge_opcua.trust import TrustStore

    folder = load_site(site).opcua.state_dir
    assert folder is not None
    store = TrustStore(folder)
    if fingerprint is not None:
        changed = store.revoke(fingerprint) if revoke else store.trust(fingerprint)
        tell(f"{'Revoked' if revoke else 'Trusted'} {changed.fingerprint} ({changed.subject})")
    elif revoke:
        raise BadInputError("--revoke needs a fingerprint")
    elif certificates := store.list():
        states = {True: "trusted", False: "rejected"}
        rows = (
            (each.fingerprint, states[each.trusted], each.expires.date(), each.subject, each.uri)
            for each in certificates
        )
        show_table([("FINGERPRINT", "STATE", "EXPIRES", "SUBJECT", "APPLICATION"), *rows])
    else:
        tell("No client has shown a certificate yet. Let it try a secure connection first.")
