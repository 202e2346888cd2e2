import numpy as np
import openpyxl
import pytest

from controller.channels import Channels
from controller.errors import InputError
from controller.files.channels import channels_as_csv, read_channels
from controller.files.disk import write_atomically

PLAIN = "user,slot,re,im\n1,1,0.5,-0.25\n1,2,1.125,2e-05\n"
VALUES = [[0.5 - 0.25j, 1.125 + 2e-5j]]
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")
SAVED = {
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": PLAIN.encode("utf-16-be"),
    "code page and title": ("Messung Köln, März\n\n" + EUROPEAN).encode("cp1252"),
    "old mac": PLAIN.replace("\n", "\r").encode(),
    "quoted decimal commas": b'user,slot,re,im\n1,1,"0,5","-0,25"\n1,2,"1,125","2E-05"\n',
    "case, order and gaps": b" IM , Slot,,USER,Re,note\n\n2e-5,2.0,,1,1.125,x\n,,,\n-.25,1,,1,+0.5\n",
    "typographic": PLAIN.replace("-0", "\u22120").replace("0.5", "\u00a00.5").encode(),
    "spaces and comments": ("# made by hand\n" + PLAIN.replace(",", "   ") + "# done\n").encode(),
}


def read(tmp_path, content):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_channels(tmp_path / "t.csv")


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_gives_the_same_result(tmp_path, way):
    np.testing.assert_array_equal(read(tmp_path, SAVED[way]), VALUES)


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes come first"])
    sheet = book.create_sheet()
    for row in (["Run 4"], [], ["User", "Slot", "Re", "Im"], [1, 1, 0.5, -0.25], [1, "2", 1.125, 2e-5]):
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    np.testing.assert_array_equal(read_channels(tmp_path / "t.xlsx"), VALUES)


def test_decibels_and_degrees(tmp_path):
    assert read(tmp_path, "user;slot;Magnitude (dB);Phase [°]\n1;1;-20,000;90,000") == pytest.approx(0.1j)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN + "1,3,,0", "row 4: re is empty"),
        pytest.param(PLAIN + "1,3,0," + "9" * 100_000 + "x", "row 4: im is", id="endless digits"),
        (PLAIN + "1,3,nan,0", "row 4: re is 'nan'"),
        (PLAIN + "1,3,9.91e37,0", "row 4: re is '9.91e37'"),
        (PLAIN + "#DIV/0!,3,0,0", "row 4: user is '#DIV/0!'"),
        (PLAIN + "1,2,0,0", "row 4: user 1, slot 2 repeats row 3"),
        (PLAIN + "1,4,0,0", "user 1 is missing slot 3"),
        (PLAIN + "1,0,0,0", "row 4: slot is 0; it must be at least 1"),
        (PLAIN + "1,2.5,0,0", "whole number"),
        (PLAIN + "1,999999999,0,0", "at most 4096"),
        (PLAIN + "1,3,0,5,0,25", "row 4: has 6 cells under 4 headings"),
        (EUROPEAN + "1;3;0.5;0", "row 3: re is '1,125', a decimal or a number of thousands"),
        ("user,slot,magnitude_db,phase\n1,1,0,1", "the unit of 'phase' is not clear"),
        ("user,slot,re,im,re\n1,1,0,1,2", "two columns are headed re"),
        ("usr,slot,re,im\n1,1,0,1", "found usr, slot, re, im"),
        (b"PK\x03\x04 broken", "not a readable xlsx"),
        (bytes(range(256)), "not a text file"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, content, message):
    with pytest.raises(InputError) as error:
        read(tmp_path, content)
    assert "t.csv" in str(error.value) and message in str(error.value)


def test_written_channels_come_back_exactly(tmp_path):
    channels = np.random.default_rng(0).normal(size=(3, 7, 2)) @ [1e-5, 1e-5j]
    (tmp_path / "c.csv").write_text(channels_as_csv(Channels.of(channels)))
    np.testing.assert_array_equal(read_channels(tmp_path / "c.csv"), channels)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    write_atomically(tmp_path / "f", "old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(InputError, match="No space"):
        write_atomically(tmp_path / "f", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
