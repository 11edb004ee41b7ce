"""Small products in each science format, made from the formats' conventions."""

import netCDF4
import numpy
import rasterio
import zarr
from astropy.io import fits
from cdflib import cdfepoch, cdfwrite

DAYS = {"units": "days since 2020-01-01", "standard_name": "time"}
NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}


def grid(lon=(10, 11, 12), lat=(40, 41), time=(0,), **time_attributes):
    return {
        "lon": (("lon",), lon, EAST),
        "lat": (("lat",), lat, NORTH),
        "time": (("time",), time, DAYS | time_attributes),
    }


def swath(lon, lat):
    return {"lon": (("y", "x"), lon, EAST), "lat": (("y", "x"), lat, NORTH)}


def projected(x, y, units="m", **mapping):
    return {
        "x": (("x",), x, {"standard_name": "projection_x_coordinate", "units": units}),
        "y": (("y",), y, {"standard_name": "projection_y_coordinate", "units": units}),
        "crs": ((), 0, mapping),
    }


def netcdf(path, variables, form="NETCDF4", **attributes):
    with netCDF4.Dataset(path, "w", format=form) as data:
        data.setncatts(attributes)
        for name, (dimensions, values, own) in variables.items():
            for dimension, size in zip(dimensions, numpy.shape(values), strict=True):
                if dimension not in data.dimensions:
                    data.createDimension(dimension, None if dimension == "time" else size)
            variable = data.createVariable(name, "f8", dimensions)
            variable.setncatts(own)
            variable[...] = numpy.ma.masked_invalid(numpy.array(values, dtype="f8"))
    return path


def zarr_store(path, variables, version, **attributes):
    group = zarr.open_group(path, mode="w", zarr_format=version, attributes=attributes)
    for name, (dimensions, values, own) in variables.items():
        named = {"dimension_names": dimensions} if version == 3 else {}
        own = own if version == 3 else own | {"_ARRAY_DIMENSIONS": dimensions}
        group.create_array(name, data=numpy.array(values), attributes=own, **named)
    return path


def geotiff(path, crs, bounds, **tags):
    transform = rasterio.transform.from_bounds(*bounds, 64, 64)
    shape = {"width": 64, "height": 64, "count": 1, "dtype": "uint8"}
    with rasterio.open(path, "w", driver="GTiff", crs=crs, transform=transform, **shape) as image:
        image.update_tags(**tags)
        image.write(numpy.ones((1, 64, 64), "uint8"))
    return path


def fits_file(path, cards):
    fits.PrimaryHDU(numpy.ones((40, 40)), fits.Header(list(cards.items()))).writeto(path)
    return path


def cdf(path):
    def axis(name, *hours):
        times = cdfepoch.compute_tt2000([[2020, 1, 4, hour, 0, 0, 0, 0, 0] for hour in hours])
        variable(name, 33, numpy.append(times, -(2**63)), VAR_TYPE="support_data")

    def variable(name, data_type, values, **attributes):
        shape = {"Num_Elements": 1, "Rec_Vary": True, "Dim_Sizes": []}
        data.write_var({"Variable": name, "Data_Type": data_type} | shape, attributes, values)

    data = cdfwrite.CDF(path)
    data.write_globalattrs({"Source_name": {0: "PROBE>A probe"}, "Descriptor": {0: "MAG"}})
    axis("flag_time", 0, 23)
    axis("field_time", 2, 19)
    variable("field", 22, numpy.ones(3), VAR_TYPE="data", DEPEND_0="field_time")
    data.close()
    return path


def manifest(*footprints, family="SENTINEL", number="2B"):
    frames = "".join(
        f"<s:frame><s:footPrint><g:coordinates>{it}</g:coordinates></s:footPrint></s:frame>"
        for it in footprints
    )
    parts = (
        "<s:processing><s:acquisitionPeriod><s:startTime>1999-01-01</s:startTime></s:acquisitionPeriod></s:processing>",
        "<s:acquisitionPeriod><s:startTime>2021-06-04T00:10:15.5</s:startTime><s:stopTime>2021-06-04T00:13:15</s:stopTime></s:acquisitionPeriod>",
        f'<s:platform><s:familyName>{family}</s:familyName><s:number>{number}</s:number><s:instrument><s:familyName abbreviation="MSI">Imager</s:familyName></s:instrument></s:platform>',
        f"<s:frameSet>{frames}</s:frameSet>",
    )
    objects = "".join(
        f"<metadataObject><metadataWrap><xmlData>{it}</xmlData></metadataWrap></metadataObject>"
        for it in parts
    )
    return f'<x:XFDU xmlns:x="x" xmlns:s="s" xmlns:g="g"><metadataSection>{objects}</metadataSection></x:XFDU>'


def mtl():
    corners = {"UL": (52, 179), "UR": (52, -177), "LL": (50, 179), "LR": (50, -177)}
    lines = [
        "GROUP = LANDSAT_METADATA_FILE",
        'SPACECRAFT_ID = "LANDSAT_9"',
        'SENSOR_ID = "OLI_TIRS"',
        "DATE_ACQUIRED = 2022-01-11",
        'SCENE_CENTER_TIME = "22:49:22.9309350Z"',
        *(f"CORNER_{at}_LAT_PRODUCT = {it[0]}" for at, it in corners.items()),
        *(f"CORNER_{at}_LON_PRODUCT = {it[1]}" for at, it in corners.items()),
        "END_GROUP = LANDSAT_METADATA_FILE",
    ]
    return "\r\n".join(lines)


def pds4(target):
    sides = zip(("west", "south", "east", "north"), (1, 2, 3, 4), strict=True)
    box = "".join(f"<{it}_bounding_coordinate>{n}</{it}_bounding_coordinate>" for it, n in sides)
    return f"""<Product_Observational xmlns="http://pds.nasa.gov/pds4/pds/v1"
      xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"><Observation_Area>
      <Time_Coordinates><start_date_time xsi:nil="true"/><stop_date_time>2010-213Z</stop_date_time></Time_Coordinates>
      <Investigation_Area><name>Lander</name><type>Mission</type></Investigation_Area>
      <Target_Identification><name>{target}</name></Target_Identification>
      <Discipline_Area><Bounding_Coordinates>{box}</Bounding_Coordinates></Discipline_Area>
    </Observation_Area></Product_Observational>"""


EARTH_EXPLORER = """<Earth_Explorer_Header><Fixed_Header><Mission>DemoSat</Mission><Validity_Period>
  <Validity_Start>UTC=2010-07-04T07:34:47</Validity_Start>
  <Validity_Stop>UTC=9999-99-99T99:99:99</Validity_Stop>
</Validity_Period></Fixed_Header></Earth_Explorer_Header>"""
