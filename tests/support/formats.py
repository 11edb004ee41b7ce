"""Small files in the formats of the reserve readers, made from the formats' conventions."""

import io
import json
import struct

import h5py
import laspy
import numpy
import pymseed
import pyproj
from PIL import Image
from PIL.ExifTags import GPS, IFD, Base


def _message(sample, kind, **keys):
    import eccodes

    message = getattr(eccodes, f"codes_{kind}_new_from_samples")(sample)
    for key, value in keys.items():
        (eccodes.codes_set_array if isinstance(value, list) else eccodes.codes_set)(
            message, key, value
        )
    return eccodes.codes_get_message(message)


def grib():
    """Two steps of a forecast, on a grid from 0 to 30 E and from the equator to 60 N."""
    start = {"dataDate": 20240601, "dataTime": 600}
    return b"".join(_message("regular_ll_sfc_grib2", "grib", **start, step=it) for it in (0, 12))


def bufr():
    layout = {"numberOfSubsets": 2, "compressedData": 0, "typicalYear": 2001}
    layout["unexpandedDescriptors"] = [301011, 301012, 301021]
    times = {
        "year": [2024] * 2,
        "month": [6] * 2,
        "day": [1, 2],
        "hour": [23, 0],
        "minute": [50, 10],
    }
    places = {"latitude": [45.0, 46.0], "longitude": [5.0, 7.0]}
    return _message("BUFR4", "bufr", **layout, **times, **places, pack=1)


def hdf5(attributes, arrays=()):
    with h5py.File(content := io.BytesIO(), "w") as data:
        for group, own in attributes.items():
            data.require_group(group).attrs.update(
                {key: numpy.bytes_(it) if isinstance(it, str) else it for key, it in own.items()}
            )
        for name, values in dict(arrays).items():
            data[name] = values
    return content.getvalue()


def odim():
    scan = {"startdate": "20240601", "starttime": "060000", "enddate": "20240601"}
    return hdf5(
        {
            "what": {"object": "PVOL", "source": "NOD:xxtst", "date": "20240601", "time": "060500"},
            "where": {"lon": numpy.array([5.5]), "lat": numpy.array([45.5])},
            "dataset1/what": scan | {"endtime": numpy.array([b"060230"])},
        }
    )


def gpm():
    """Two scans that were cut from a granule, and one that is missing."""
    header = "StartGranuleDateTime=2024-06-01T05:00:00.000Z;\nSatelliteName=GPM;\n"
    parts = {"Year": 2024, "Month": 6, "DayOfMonth": 1, "Hour": 6, "Minute": 0}
    scans = {f"FS/ScanTime/{key}": [value, value, -99] for key, value in parts.items()}
    return hdf5({"/": {"FileHeader": header}}, scans | {"FS/ScanTime/Second": [1, 9, -99]})


GRID = """GROUP=GRID_1
GridName="A"
UpperLeftPointMtrs=(10030000.0,50000000.0)
LowerRightMtrs=(20000000.0,40000000.0)
Projection=GCTP_GEO
END_GROUP=GRID_1
"""


def hdf_eos5():
    times = {"StartUTC": "2024-06-01T00:00:00.000000Z", "EndUTC": "2024-06-01T23:00:00.000000Z"}
    structure = {"HDFEOS INFORMATION/StructMetadata.0": numpy.bytes_(GRID)}
    return hdf5({"HDFEOS/ADDITIONAL/FILE_ATTRIBUTES": times}, structure)


def hdf_eos4():
    values = {"RANGEBEGINNINGDATE": "2024-06-01", "RANGEBEGINNINGTIME": "06:00:00.000000"}
    values |= {"RANGEENDINGDATE": "2024-06-01", "RANGEENDINGTIME": "06:05:00.000000"}
    text = GRID + "".join(
        f'OBJECT = {key}\n  NUM_VAL = 1\n  VALUE = "{value}"\nEND_OBJECT = {key}\n'
        for key, value in values.items()
    )
    return (
        b"\x0e\x03\x13\x01" + struct.pack(">HIHHii", 1, 0, 1963, 1, 22, len(text)) + text.encode()
    )


def rinex(position=(4517590.8789, 0, 4487348.4089)):
    """A minute that was cut from a day, and has kept the day's header."""
    header = {
        "RINEX VERSION / TYPE": "     3.04           OBSERVATION DATA    G",
        "MARKER NAME": "TEST",
        "APPROX POSITION XYZ": "".join(f"{it:14.4f}" for it in position),
        "SYS / # / OBS TYPES": "G    1 C1C",
        "TIME OF FIRST OBS": "  2024     6     1     0     0    0.0000000     GPS",
        "END OF HEADER": "",
    }
    lines = [f"{value:60}{label}" for label, value in header.items()]
    for minute in (0, 1):
        lines += [f"> 2024 06 01 06 {minute:02} 18.0000000  0  1", "G01  22031284.521"]
    return "".join(f"{line}\n" for line in lines).encode()


def miniseed(version):
    record = pymseed.MS3Record()
    record.sourceid, record.samprate, record.formatversion = "FDSN:XX_TEST__B_H_Z", 1, version
    record.reclen = 512
    record.set_starttime_str("2024-06-01T06:00:00Z")
    return b"".join(record.generate([it**2 for it in range(601)], "i"))


def las(is_in_weeks=False, compressed=False):
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.add_crs(pyproj.CRS(32631))
    header.global_encoding.gps_time_type = laspy.header.GpsTimeType(int(not is_in_weeks))
    cloud = laspy.LasData(header)
    cloud.x, cloud.y = numpy.array([500_000, 501_000]), numpy.array([5_000_000, 5_001_000])
    cloud.gps_time = [100, 200] if is_in_weeks else [401_256_828, 401_256_818]
    cloud.write(content := io.BytesIO(), do_compress=compressed)
    return content.getvalue()


def jpeg(offset="+02:00"):
    exif = Image.Exif()
    exif[IFD.Exif] = {Base.DateTimeOriginal: "2024:06:01 08:00:00"} | (
        {Base.OffsetTimeOriginal: offset} if offset else {}
    )
    exif[IFD.GPSInfo] = {
        GPS.GPSLatitudeRef: "S",
        GPS.GPSLatitude: (10.0, 30.0, 0.0),
        GPS.GPSLongitudeRef: "W",
        GPS.GPSLongitude: (20.0, 15.0, 0.0),
    }
    Image.new("L", (8, 8)).save(content := io.BytesIO(), "JPEG", exif=exif)
    return content.getvalue()


def iso19139():
    sides = {"westBoundLongitude": 1, "eastBoundLongitude": 3}
    sides |= {"southBoundLatitude": 2, "northBoundLatitude": 4}
    box = "".join(f"<{key}><Decimal>{value}</Decimal></{key}>" for key, value in sides.items())
    period = "<beginPosition>2001-01-01</beginPosition><endPosition>2002-12-31</endPosition>"
    return f"""<MD_Metadata xmlns="http://www.isotc211.org/2005/gmd"><identificationInfo>
      <MD_DataIdentification><extent><EX_GeographicBoundingBox>{box}</EX_GeographicBoundingBox>
      <EX_TemporalExtent><extent><TimePeriod>{period}</TimePeriod></extent></EX_TemporalExtent>
      </extent></MD_DataIdentification></identificationInfo></MD_Metadata>""".encode()


def stac_item():
    values = {"datetime": "2024-06-01T06:00:00Z", "platform": "demo-1"}
    item = {"stac_version": "1.1.0", "type": "Feature", "id": "a", "properties": values}
    return json.dumps(item | {"geometry": None, "bbox": [1, 2, 3, 4]}).encode()
