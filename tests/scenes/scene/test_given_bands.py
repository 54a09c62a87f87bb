"""Wavelengths and bad bands that the user gives."""

from pathlib import Path

import numpy as np
import pytest

import rhopnn
from rhopnn_scenes.opening.pair import open_scene
from rhopnn_scenes.opening.selection import bands_named
from samples import grid, in_a_process, write_tif

pytestmark = pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")
NM, WIDTHS = [450.5, 550.5, 650.5], [10, 11, 12]
TABLES = {
    "a column": ("450.5\n550.5\n650.5\n", False),
    "a row, from Windows": ("\ufeff450.5, 550.5, 650.5\r\n", False),
    "micrometres": ("4.505e-01\n5.505e-01\n6.505e-01", False),
    "a heading and decimal commas": ("Wavelength (nm)\n450,5\n550,5\n650,5\n", False),
    "quoted decimal commas": ('band,nm\n1,"450,5"\n2,"550,5"\n3,"650,5"\n', False),
    "an index from pandas": (",wavelength\n0,450.5\n1,550.5\n2,650.5\n", False),
    "in another order": ("band,nm\n3,650.5\n1,450.5\n2,550.5\n", False),
    "numbered": ("0 0.4505 0.010\n1 0.5505 0.011\n2 0.6505 0.012\n", True),
    "AVIRIS": ("450.5\t10\t0.1\t2\n550.5\t11\t0.1\t3\n650.5\t12\t0.1\t4\n", True),
    "Excel": ("Band name;FWHM [nm];Centre\nB1;10;450,5\nB2;11;550,5\nB3;12;650,5\n;;\n", True),
}  # fmt: skip


def bands(pair, wavelengths=None, **more):
    return open_scene(pair.hs, pair.pan, band_wavelengths=wavelengths, **more).bands


@pytest.mark.parametrize(
    "given", [NM, np.divide(NM, 1e3), "450.5,550.5, 650.5", "450.5-650.5", np.c_[NM, WIDTHS]]
)
def test_wavelengths_may_be_numbers_a_list_or_a_span(pair, given):
    assert [band.wavelength for band in bands(pair, given)] == NM


@pytest.mark.parametrize("table", TABLES)
def test_or_a_table_as_people_save_it(pair, table):
    text, has_widths = TABLES[table]
    Path("w.csv").write_bytes(text.encode())
    wanted = [*zip(NM, WIDTHS if has_widths else [None] * 3, strict=True)]
    assert [(band.wavelength, band.fwhm) for band in bands(pair, "w.csv")] == wanted


def test_or_the_header_of_another_cube(pair):
    Path("w.hdr").write_text("ENVI\nwavelength = {450.5, 550.5, 650.5}\nbbl = {1, 0, 1}\n")
    found = [(band.wavelength, band.good) for band in bands(pair, Path("w.hdr"))]
    assert found == [*zip(NM, (True, False, True), strict=True)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("450\n550\n", "gives 2 wavelengths for 3 bands"),
        ("", "gives 0 wavelengths"),
        ("450,5\n550,5\n650,5\n", "a comma may be a decimal one"),
        ("1\n2\n3\n", "only band numbers"),
        ("25000\n20000\n15000\n", "are no wavelengths"),
        ("450\nn/a\n650\n", "not a number"),
    ],
)
def test_a_doubtful_table_is_refused(pair, text, cause):
    Path("w.txt").write_text(text)
    with pytest.raises(rhopnn.InputError, match=cause):
        bands(pair, "w.txt")


@pytest.mark.parametrize("bad", ["2-3", [2, 3], "500-700nm", "550.5nm, 600-700 nm"])
def test_bad_bands_go_by_number_or_wavelength(pair, bad):
    assert [band.good for band in bands(pair, NM, bad_bands=bad)] == [True, False, False]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bad_bands": "4"}, "has bands 1 to 3"),
        ({"bad_bands": "500-700nm"}, "gives no wavelengths"),
        ({"wavelengths": "missing.csv"}, "is no file"),
    ],
)
def test_what_names_no_band_is_refused(pair, options, cause):
    with pytest.raises(rhopnn.InputError, match=cause):
        bands(pair, **options)


def test_both_reach_the_output_the_selection_and_the_scores(pair):
    inputs = write_tif("hs.tif", pair.hs, grid(30)), write_tif("pan.tif", pair.pan, grid(5))
    given = "--band-wavelengths", "450.5-650.5", "--bad-bands", 3, "--wavelengths", "500-700"
    made = in_a_process(
        "sharpen", inputs[0], "--pan", inputs[1], "-o", "o.tif", "--no-tune", *given
    )
    described = [(band["wavelength"], band["good"]) for band in rhopnn.info("o.tif")["bands"]]
    assert described == [(550.5, True), (650.5, False)]
    scores = rhopnn.evaluate("o.tif", *inputs)
    assert [band.wavelength for band in scores.bands] == NM[1:]
    assert scores.e_max == pytest.approx(made["e_max"], abs=0.01)


def test_a_name_that_is_a_number_counts_first_only_for_the_guide():
    names = ["2", "3", "8"]
    assert bands_named("2,8", names, "--bad-bands", "the cube") == {1, 2}
    assert bands_named("2,8", names, "--pan-bands", "the guide", names_first=True) == {0, 2}
