"""Writes small products in the layouts of their specifications. None is a real product."""

from pathlib import Path

import h5py
import numpy as np
import rasterio
from rasterio import warp
from scipy import ndimage

from samples import CORNER, grid, write_tif


def write_enmap(pair, level="L2A"):
    stem = f"ENMAP01-____{level}-DT0000001867_20220724T104526Z_008_V010111_20230223T123718Z"
    Path(stem).mkdir()
    cube = pair.hs.astype("i2" if level == "L2A" else "u2")
    cube[:, 0, 0] = -32768 if level == "L2A" else 0
    write_tif(f"{stem}/{stem}-SPECTRAL_IMAGE.TIF", cube, grid(30))
    write_tif(f"{stem}/{stem}-QL_VNIR.TIF", cube[:1], grid(30))
    bands = "".join(
        f'<bandID number="{n}"><wavelengthCenterOfBand>{nm}</wavelengthCenterOfBand>'
        f"<FWHMOfBand>7.5</FWHMOfBand><GainOfBand>{n}e-4</GainOfBand>"
        "<OffsetOfBand>0.02</OffsetOfBand></bandID>"
        for n, nm in enumerate(pair.wavelengths, 1)
    )
    xml = f"<specific><bandCharacterisation>{bands}</bandCharacterisation></specific>"
    Path(f"{stem}/{stem}-METADATA.XML").write_text(f"<level_X>{xml}</level_X>")
    return Path(stem)


def write_emit(pair, variable="reflectance", with_arrays=True):
    """A swath that runs at 30 degrees over the pair's ground, on a 5 m UTM grid."""
    along, across = 30 * (np.indices((36, 36)) - 17.5)
    cos, sin = np.cos(np.pi / 6), np.sin(np.pi / 6)
    height, width = pair.pan.shape
    east, south = (
        across * cos - along * sin + 2.5 * width,
        across * sin + along * cos + 2.5 * height,
    )
    blurred = ndimage.gaussian_filter(pair.truth, 2.96, mode="nearest", axes=(1, 2))
    at = south / 5 - 0.5, east / 5 - 0.5
    cube = np.dstack([ndimage.map_coordinates(band, at, mode="nearest") for band in blurred])
    points = (CORNER[0] + east).ravel(), (CORNER[1] - south).ravel()
    lon, lat = np.reshape(warp.transform(32633, 4326, *points), (2, 36, 36))
    step, (rows, columns) = 3e-4, np.indices((50, 60)) + 0.5
    distances = np.hypot(
        (lon.min() + step * columns)[..., None] - lon.ravel(),
        (lat.max() - step * rows)[..., None] - lat.ravel(),
    )
    table = (np.array(np.unravel_index(distances.argmin(-1), lon.shape)) + 1) * (
        distances.min(-1) < step
    )
    name = f"EMIT_L2A_{'RFL' if variable == 'reflectance' else 'RAD'}_001.nc"
    with h5py.File(name, "w") as file:
        file[variable] = cube.astype("f4")
        file[variable].attrs.update(_FillValue=np.float32(-9999), units="uW/cm^2/SR/nm")
        file["sensor_band_parameters/wavelengths"] = pair.wavelengths
        file["sensor_band_parameters/fwhm"] = pair.wavelengths * 0 + 8.5
        file["sensor_band_parameters/good_wavelengths"] = np.array([1, 1, 0], "u1")
        file["location/glt_y"], file["location/glt_x"] = table.astype("i4")
        if with_arrays:
            file["location/lon"], file["location/lat"] = lon, lat
        file.attrs["geotransform"] = [lon.min(), step, 0, lat.max(), 0, -step]
        file.attrs["spatial_ref"] = rasterio.CRS.from_epsg(4326).to_wkt()
    return Path(name)


def write_neon(pair):
    with h5py.File("NEON_D17_SJER_DP3_reflectance.h5", "w") as file:
        group, cube = file.create_group("SJER/Reflectance"), np.dstack(pair.hs).astype("i2")
        cube[0, 0] = -9999
        group["Reflectance_Data"] = cube
        group["Reflectance_Data"].attrs.update(Scale_Factor=[10000.0], Data_Ignore_Value=[-9999.0])
        group.attrs.update(
            Band_Window_1_Nanometers=[870, 900], Band_Window_2_Nanometers=[1790, 1955]
        )
        group["Metadata/Spectral_Data/Wavelength"] = pair.wavelengths
        group["Metadata/Spectral_Data/FWHM"] = pair.wavelengths * 0 + 5.5
        group["Metadata/Ancillary_Imagery/Slope"] = pair.hs[0]
        group["Metadata/Coordinate_System/EPSG Code"] = b"32633"
        group["Metadata/Coordinate_System/Map_Info"] = (
            f"UTM,  1.000,  1.000,  {CORNER[0]}.00,  {CORNER[1]}.0,  3.0e+001,  3.0e+001,  33,"
            "  North,"
            "  WGS-84,  units=Meters, 0"
        ).encode()
        return Path(file.filename)


def write_sentinel2(pair, level="2A"):
    """Its 10 m pixels are the pair's PAN pixels. The last band's offset differs from the rest."""
    product = Path(f"S2A_MSIL{level}_20230101T100000_N0509_R122_T33SVV.SAFE")
    for band, metres, image in (
        ("02", 10, pair.truth[0]),
        ("08", 10, pair.truth[2]),
        ("12", 20, pair.truth[1]),
    ):
        for size in {metres, 20, 60} if level == "2A" else {metres}:
            step = size // 10
            counts = image.reshape(len(image) // step, step, -1, step).mean((1, 3))
            counts = np.rint(counts + (900 if band == "12" else 1000)).astype("u2")
            counts[0, 0] = 0
            name = (
                f"R{size}m/T33SVV_B{band}_{size}m.jp2" if level == "2A" else f"T33SVV_B{band}.jp2"
            )
            path = product / "GRANULE/L_T33SVV/IMG_DATA" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            profile = {
                "crs": "EPSG:32633",
                "transform": grid(size),
                "REVERSIBLE": "YES",
                "QUALITY": 100,
            }
            with rasterio.open(
                path, "w", "JP2OpenJPEG", *counts.shape[::-1], 1, dtype="uint16", **profile
            ) as file:
                file.write(counts, 1)
    kind, steps = (
        ("BOA", "BOA_QUANTIFICATION_VALUE") if level == "2A" else ("RADIO", "QUANTIFICATION_VALUE")
    )
    offsets = "".join(
        f'<{kind}_ADD_OFFSET band_id="{n}">{-900 if n == 12 else -1000}</{kind}_ADD_OFFSET>'
        for n in range(13)
    )
    xml = f'<n1:Product xmlns:n1="urn:s2"><{steps}>10000</{steps}>{offsets}</n1:Product>'
    (product / f"MTD_MSIL{level}.xml").write_text(xml)
    return product
