"""Finds elements in a product's XML, whatever namespaces it uses."""

from pathlib import Path
from xml.etree import ElementTree

from rhopnn_runtime.errors import InputError, reading

_LARGEST = 256 << 20


def read_xml(path: Path) -> ElementTree.Element:
    if path.stat().st_size > _LARGEST:
        raise InputError(f"{path}: is too large for a product's metadata; name the right file")
    with reading(path, "XML"):
        root = ElementTree.parse(path).getroot()
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root
