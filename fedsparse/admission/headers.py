"""What a column's name says it is, where that is no measurement."""

import re
from collections.abc import Sequence

from fedsparse.formats.options import FileOptions
from fedsparse.tables.columns import matcher
from fedsparse.text import listing

_PERSON = (
    r"patient(en)?|patiënt|pat|pt|u?subj(ect)?|participant|part|person|pers|respondent|resp|record|"
    r"case|indiv(idual)?|donor|proband(en)?|paciente|paziente|sujet|sujeto|dossier|historia"
)
_GROUP = r"sample|row|study|site|cent(er|re)|household|hh|family|fam|enc(ounter)?|rand|scr"
_NUMBER = r"id|no\.?|nr\.?|num|number|nummer|#"
_IS_PERSON = re.compile(
    rf"id|iid|mrn|ssn|eid|seqn|nhc|fall[\W_]?(id|nr\.?|nummer)|"
    rf"({_PERSON})[\W_]?({_NUMBER})|"
    rf"(id|n[uú]m([eé]ro)?|n[o°º]|c[oó]d(e|igo|ice)?)[\W_]*(d[eiou]l?[\W_]+)?({_PERSON})|"
    r"identifi(er|ant|cador|cativo)|matricule|(患者|病人|受试者)?(编号|編號|番号)|住院号|病案号|"
    r"환자번호|номер пациента",
    re.I,
)
_MAY_BE_PERSON = re.compile(rf"{_PERSON}|[psu]id|ptid|sample|specimen|barcode|accession", re.I)
# Unlike pt or resp, these abbreviate no measurement.
_WORD_FOR_A_PERSON = re.compile(
    r"patient|subject|participant|person|individual|donor|proband|respondent|pid|usubjid", re.I
)
_IDENTIFIER = re.compile(
    rf"(?i:(.*[\W_])?(id|mrn|uuid|eid|ssn)|id[\W_].*|#?[fi]id|({_GROUP})[\W_]?({_NUMBER})|"
    r"lfd[\W_]*nr\.?|номер|.*(nummer|编号|編號|序号|番号|번호))|.*[a-z](ID|Id)"
)
_INDEX = re.compile(r"unnamed: ?\d+(\.\d+)?|__index_level_\d+__|index|row\.?names?|\.\.\.1", re.I)
_DATE = re.compile(r"(.*[\W_])?(date|dob|timestamp|datetime)([\W_].*)?", re.I)
_COUNTER = re.compile(
    r"(.*[\W_])?repeat[\W_]?(instance|key|no|num|number)|visit[\W_]?(id|no|nr|num|number)", re.I
)
# Those of HTSeq and of STAR.
_TALLY = re.compile(
    r"(__)?(no_feature|too_low_aQual|not_aligned|alignment_not_unique)|__ambiguous|"
    r"N_(unmapped|multimapping|noFeature|ambiguous)"
)
_PEDIGREE = re.compile(r"#?FID|#?IID|SID|PAT|MAT|SEX|PHENO(TYPE|\d*)")
_ANNOTATION = re.compile(
    r"(entrez|ensembl|refseq|hugo|hgnc|ncbi|uniprot).*|"
    r"((gene|transcript|probe|feature|effective|exon)[\W_]?)?"
    r"(id|symbol|name|length|width|start|end|stop|strand|(bio)?type)|"
    r"chr(om(osome)?)?|pos(ition)?|(start|end)[\W_]?pos(ition)?|gc([\W_]?content)?|description",
    re.I,
)


def kinds(headers: Sequence[str]) -> dict[int, str]:
    """By position. Each is in the plural, to follow "left out as"."""
    headers = [header.strip() for header in headers]
    found = {j: kind for j, header in enumerate(headers) if (kind := _kind(header))}
    if headers and not headers[0]:
        found[0] = "identifiers"
    leading = next((j for j, name in enumerate(headers) if not _PEDIGREE.fullmatch(name)), 0)
    if {"PAT", "MAT"} <= set(headers[:leading]):
        found = dict.fromkeys(range(leading), "PLINK's leading columns") | found
    if "record_id" in headers or any(name.startswith("redcap_") for name in headers):
        found |= {
            j: "form statuses" for j, name in enumerate(headers) if name.endswith("_complete")
        }
    return found


def _kind(header: str) -> str | None:
    if _DATE.fullmatch(header):
        return "dates"
    if _COUNTER.fullmatch(header):
        return "repeat counters"
    if _TALLY.fullmatch(header):
        return "read tallies"
    named = names_a_person(header) or _IDENTIFIER.fullmatch(header) or _INDEX.fullmatch(header)
    return "identifiers" if named else None


def names_a_person(header: str) -> bool:
    return _IS_PERSON.fullmatch(header) is not None


def is_word_for_a_person(header: str) -> bool:
    return _WORD_FOR_A_PERSON.fullmatch(header) is not None


def may_name_a_person(header: str) -> bool:
    """It could be a measurement too, so its values must decide."""
    return _MAY_BE_PERSON.fullmatch(header.strip()) is not None


def is_annotation(header: str) -> bool:
    """Of a column in a table that has one gene a row."""
    return _ANNOTATION.fullmatch(header) is not None


def is_no_sample(position: int, header: str, options: FileOptions) -> bool:
    """Of a column in a file that is to be transposed. The first holds the features' names."""
    asked = bool(header) and matcher(options.leave_out)(header)
    unpicked = bool(options.samples) and not matcher(options.samples)(header)
    return position > 0 and (asked or unpicked or is_annotation(header))


def note_dropped(names: list[str], kept: list[int], notes: list[str]) -> list[str]:
    if dropped := [names[k] for k in sorted(set(range(len(names))) - set(kept))]:
        names_them = f"left out the file's column(s) {listing(dropped)}"
        notes.append(f"{names_them} as no samples; rename any that is one")
    return dropped
