"""fedsparse certs"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from fedsparse.cli.actions import add_action
from fedsparse.cli.terminal import output, say
from fedsparse.errors import InputError
from fedsparse.identity.authority import DEFAULT_DAYS, Authority, read_request, signing_request
from fedsparse.identity.keys import Certificate, fingerprint, key_pem, load_key, new_key
from fedsparse.protocol.schema import SERVER, check_site_name
from fedsparse.storage import write_whole


def configure(parser: ArgumentParser) -> None:
    actions = parser.add_subparsers(metavar="ACTION", required=True)
    init = add_action(actions, "init", "make an authority and the server's key")
    init.add_argument("folder", type=Path, metavar="DIR", help="gets ca.* and server.*")
    init.add_argument("--sites", metavar="LIST", help="also make keys for these sites, for trials")
    init.set_defaults(action=_init)
    request = add_action(actions, "request", "at a site: make a key and a request to sign")
    add = request.add_argument
    add("name", metavar="NAME", help="the site's")
    add("--out", type=Path, required=True, metavar="DIR", help="gets NAME.key and NAME.csr")
    request.set_defaults(action=_request)
    sign = add_action(actions, "sign", "sign requests, writing NAME.crt beside each")
    sign.add_argument("requests", nargs="+", type=Path, metavar="NAME.csr", help="the sites'")
    sign.add_argument("--authority", type=Path, required=True, metavar="DIR", help="made by init")
    sign.set_defaults(action=_sign)
    renew = add_action(actions, "renew", "make a new certificate for the server's key")
    renew.add_argument("folder", type=Path, metavar="DIR", help="made by init")
    renew.add_argument("--authority", type=Path, metavar="DIR", help="if ca.key is kept elsewhere")
    renew.set_defaults(action=_renew)
    for action in (init, sign, renew):
        meaning = "until a certificate expires (default %(default)s)"
        action.add_argument("--days", type=int, default=DEFAULT_DAYS, help=meaning)
    show = add_action(actions, "fingerprint", "print pins for a policy file")
    show.add_argument("certificates", nargs="+", type=Path, metavar="NAME.crt", help="any parties'")
    show.set_defaults(action=_fingerprints)


def execute(arguments: Namespace) -> None:
    if not 1 <= getattr(arguments, "days", 1) <= 3650:
        raise InputError("--days must be from 1 to 3650.")
    arguments.action(arguments)


def _init(arguments: Namespace) -> None:
    sites = arguments.sites.split(",") if arguments.sites else []
    names = [SERVER, *(_name(site.strip()) for site in sites)]
    _require_new(*(arguments.folder / f"{name}.key" for name in ("ca", *names)))
    authority = Authority.create()
    authority.save(arguments.folder)
    for name in names:
        authority.issue(name, arguments.days).save(arguments.folder)
    say(f"Wrote keys to {arguments.folder}. Give ca.crt to every site, and keep ca.key secret.")
    say(f"Authority's fingerprint: {authority.certificate.fingerprint}")


def _request(arguments: Namespace) -> None:
    name = _name(arguments.name)
    if (path := arguments.out / f"{name}.key").exists():
        key = load_key(path)
        say(f"{path} exists and is kept, so the request is for a new certificate for that key.")
    else:
        write_whole(path, key_pem(key := new_key()), private=True)
    write_whole(arguments.out / f"{name}.csr", signing_request(name, key))
    say(f"Send {arguments.out / name}.csr to be signed. The key stays here.")
    say(f"Fingerprint: {fingerprint(key.public_key())}")


def _sign(arguments: Namespace) -> None:
    authority = Authority.load(arguments.authority)
    for path in arguments.requests:
        name, key = read_request(path)
        if path.stem != name:
            raise InputError(f"{path} asks for the name {name!r}. If that is right, rename it so.")
        certificate = authority.certify(name, key, arguments.days)
        write_whole(path.with_suffix(".crt"), certificate.pem.encode())
        say(f"Wrote {path.with_suffix('.crt')} for the key {certificate.fingerprint}")


def _renew(arguments: Namespace) -> None:
    folder, signer = arguments.folder, arguments.authority or arguments.folder
    if not (signer / "ca.key").exists():
        raise InputError(
            f"{signer} has no ca.key. The coordinator gives --authority the folder that has. A "
            "site asks for a new certificate with `fedsparse certs request`."
        )
    authority, key = Authority.load(signer), load_key(folder / f"{SERVER}.key")
    if Certificate.load(folder / "ca.crt").fingerprint != authority.certificate.fingerprint:
        raise InputError(f"{signer} holds another authority than {folder}. Check --authority.")
    certificate = authority.certify(SERVER, key.public_key(), arguments.days)
    write_whole(path := folder / f"{SERVER}.crt", certificate.pem.encode())
    end = min(each.x509.not_valid_after_utc for each in (certificate, authority.certificate))
    say(f"Wrote {path}, which serves until {end:%Y-%m-%d}. The sites keep their keys and ca.crt.")
    say("A study holds the old certificate, so write any again with `fedsparse study new`.")


def _fingerprints(arguments: Namespace) -> None:
    import tomli_w

    found = [Certificate.load(path) for path in arguments.certificates]
    with output() as stream:
        stream.write(tomli_w.dumps({"pins": {c.name: c.fingerprint for c in found}}))


def _name(text: str) -> str:
    try:
        return check_site_name(text)
    except ValueError as error:
        raise InputError(f"{error}.") from None


def _require_new(*paths: Path) -> None:
    for path in paths:
        if path.exists():
            raise InputError(
                f"{path} exists, and a key is never replaced. Choose another folder. To keep the "
                "authority and renew the server's certificate, use `fedsparse certs renew`."
            )
