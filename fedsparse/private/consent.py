"""How a site tells the server that it accepts the adaptive schedule of releases.

It is a line of text in front of the certificate in the site's hello. PEM allows such text, so a
server of release 0.2, which refuses any new field, ignores it. If any site's hello lacks the line,
the server keeps to the fixed schedule. Both have the same guarantee, so the line is not signed.
"""

from fedsparse.protocol.session import Member

_LINE = "Accepts: adaptive releases\n"


def given_by(member: Member) -> Member:
    return member.model_copy(update={"certificate": _LINE + member.certificate})


def is_given(member: Member) -> bool:
    return _LINE in member.certificate
