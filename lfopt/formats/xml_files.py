"""XML files, however an editor saved them, without the entities through which a small file can expand without end."""

from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from lfopt.errors import InputError
from lfopt.formats.limits import MAX_NESTING, MAX_XML_BYTES, MAX_XML_ELEMENTS, check_limit
from lfopt.formats.text import read_bytes, read_text


def read_xml(path: Path) -> Element:
    """The document's root."""
    check_limit(path, path.stat().st_size, MAX_XML_BYTES, "bytes of XML")
    content: str | bytes
    try:
        content = read_text(path)  # an editor that changes the encoding leaves the declaration as it was
    except InputError:
        content = read_bytes(path)  # the declaration may name a legacy code page
    builder, parser = TreeBuilder(), expat.ParserCreate()
    depth = count = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth, count
        depth, count = depth + 1, count + 1
        check_limit(path, depth, MAX_NESTING, "levels of XML")
        check_limit(path, count, MAX_XML_ELEMENTS, "XML elements")
        builder.start(tag, attributes)

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(tag)

    def doctype(name: str, system: str | None, public: str | None, has_definitions: int) -> None:
        if has_definitions:
            raise InputError(
                f"{path}: its DOCTYPE defines entities or defaults, which can expand without end, so none are "
                "allowed. Remove the DOCTYPE, or export the cameras again."
            )

    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = builder.data, doctype
    stripped = content.lstrip()
    try:
        parser.Parse(stripped, True)
    except InputError:
        raise
    except expat.ExpatError as error:
        line = error.lineno + len(content.splitlines()) - len(stripped.splitlines())
        raise InputError(
            f"{path}, line {line}: not valid XML ({expat.ErrorString(error.code)}). If it is whole, save it as UTF-8."
        ) from error
    except (ValueError, LookupError) as error:
        raise InputError(f"{path}: its encoding cannot be read ({error}). Save it as UTF-8.") from error
    return builder.close()
