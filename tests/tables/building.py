"""Files and elements for the tests of tables."""

import io
import re
import zipfile

import openpyxl
from openpyxl.xml.constants import SHARED_STRINGS, SHEET_MAIN_NS

from pyscpb.core.stage.labels import Element
from pyscpb.tables.reading import read_sheets
from pyscpb.uncertainty.distributions import sources_for
from pyscpb.uncertainty.empirical import Empirical

SHEET = "xl/worksheets/sheet1.xml"
NAMESPACE = f'xmlns="{SHEET_MAIN_NS}"'


def elements(*indices, name="demand"):
    """The elements of a parameter with these indices, or of a scalar one."""
    tuples = [index if isinstance(index, tuple) else (index,) for index in indices]
    indexed = [Element(f"{name}[{','.join(map(str, index))}]", name, index) for index in tuples]
    return indexed or [Element(name, name)]


def scenarios(data, targets, weights=None, **options):
    """The probability of each row that `Empirical` makes of the data."""
    (source,) = sources_for(Empirical(data, weights, **options), targets)
    return dict(zip(map(tuple, source.values.tolist()), source.probabilities, strict=True))


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


def parts_of(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def packed(parts):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, part in parts.items():
            archive.writestr(zipfile.ZipInfo(name), part, zipfile.ZIP_DEFLATED, 1)
    return content.getvalue()


def with_rows(xml, strings=None, calculation='calcId="191029"'):
    """A workbook whose one sheet holds this XML, with the shared strings that Excel uses.

    `calculation` holds the attributes of its `calcPr`, by default as Excel saves them.
    """
    parts = parts_of(workbook(Data=[]))
    setting = f"<calcPr {calculation}/>".encode()
    parts["xl/workbook.xml"] = re.sub(rb"<calcPr [^>]*>", setting, parts["xl/workbook.xml"])
    parts[SHEET] = f"<worksheet {NAMESPACE}><sheetData>{xml}</sheetData></worksheet>".encode()
    if strings is not None:
        parts["xl/sharedStrings.xml"] = f"<sst {NAMESPACE}>{strings}</sst>".encode()
        relation = b'<Relationship Id="s" Type="/sharedStrings" Target="sharedStrings.xml"/>'
        listing, end = "xl/_rels/workbook.xml.rels", b"</Relationships>"
        parts[listing] = parts[listing].replace(end, relation + end)
        kind = (
            f'<Override PartName="/xl/sharedStrings.xml" ContentType="{SHARED_STRINGS}"/></Types>'
        )
        listing = "[Content_Types].xml"
        parts[listing] = parts[listing].replace(b"</Types>", kind.encode())
    return packed(parts)


def saved(folder, content):
    """The path of a file with this text or these bytes."""
    content = content.encode() if isinstance(content, str) else content
    path = folder / ("history.xlsx" if content.startswith(b"PK") else "history.csv")
    path.write_bytes(content)
    return path


def read_cells(path):
    """The rows of a text file, or of the first sheet of a workbook."""
    return read_sheets(path)[0].rows
