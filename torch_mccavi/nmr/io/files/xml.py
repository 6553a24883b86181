"""XML, read without expanding entities."""

from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io.files import limits
from torch_mccavi.nmr.io.files.listing import InputFile
from torch_mccavi.nmr.io.files.text import decode_parameters


def read_xml(file: InputFile, max_bytes: int) -> Element:
    """The root element. Tags come back in lower case and without their namespace."""
    # Decoded here, since an editor that saves another encoding leaves the declaration as it was.
    text = decode_parameters(file.read_bytes(max_bytes), str(file)).lstrip()
    limits.check_count(str(file), text.count("<"), limits.XML_TAGS, "XML tags")
    try:
        root: Element = fromstring(text, forbid_dtd=True)
    except DefusedXmlException:
        raise InputError(f"{file}: declares a document type or entities, which are not read") from None
    except (ParseError, ValueError) as error:
        raise InputError(f"{file}: is not well-formed XML ({error})") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
    return root
