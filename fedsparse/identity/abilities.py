"""How a site tells the server, or the first peer, what it can do beyond release 0.2.

Each ability is a line of text in front of the certificate in the site's hello. PEM allows such
text, so a party of release 0.2, which refuses any new field, ignores it. If any site's hello lacks
a line, the run does without that ability. No guarantee depends on one, so the lines are not signed.
"""

from fedsparse.protocol.session import Member

ADAPTIVE_RELEASES = "Accepts: adaptive releases\n"
RESULT_VERSION_3 = "Accepts: results of version 3\n"


def declaring(member: Member, ability: str) -> Member:
    return member.model_copy(update={"certificate": ability + member.certificate})


def has(member: Member, ability: str) -> bool:
    return ability in member.certificate
