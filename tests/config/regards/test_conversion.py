import json
import os

import pytest


def plugin(plugin_id, **parameters):
    listed = [{"name": name, "value": value} for name, value in parameters.items()]
    return {"pluginId": plugin_id, "businessId": "b", "parameters": listed}


def export(home, *, scan=None, encoding="utf-8", **members):
    info = {
        "mandatory": True,
        "scanPlugin": scan or plugin("GlobDiskScanning", glob="*"),
        "mimeType": "text/plain",
        "dataType": "RAWDATA",
        "scanDirInfo": [
            {
                "scannedDirectory": str(home / "incoming"),
                "lastModificationDate": "2020-02-03T04:05:06.789012Z",
            }
        ],
    }
    chain = {
        "label": "Marées: côte",
        "active": True,
        "mode": "AUTO",
        "periodicity": "0 0 6 * * ?",
        "ingestChain": "Tides",
        "storages": [
            {"pluginBusinessId": "Disk", "storePath": "http://not//a/comment", "targetTypes": []}
        ],
        "fileInfos": [info],
        "productPluginConf": plugin("DefaultProductPlugin"),
    }
    entry = {"key": "fr.cnes.AcquisitionProcessingChain", "value": chain | members}
    text = "// exported\r\n" + json.dumps(
        {"modules": [{"configuration": [entry]}]}, ensure_ascii=False
    )
    home.write("export.json", text.encode(encoding))
    done = home.cli("import-regards", "export.json")
    home.write("chains.yaml", done.out.replace("    files:", "    settle: 0\n    files:"))
    return done.err


@pytest.mark.parametrize(
    ("naming", "name"),
    [
        (plugin("DefaultProductPlugin", extensions=[".gz"]), "T_12_v3.tar.gz"),
        (plugin("DefaultProductPlugin", removeExtension="true"), "T_12_v3.tar"),
        (
            plugin("DefaultProductPlugin", removeExtension=True, extensions=["x", "tar.gz"]),
            "T_12_v3.",
        ),
        (plugin("DefaultProductPlugin", prefix="${P}", maxLength=8), "${P}T_12"),
        (
            plugin(
                "ProductNameFromFilePatternPlugin",
                fileNamePattern=r"(T)(_\d+)(?<v>_v\d)(.*)",
                groups="4,2",
            ),
            "T_v3",
        ),
    ],
)
def test_products_get_the_names_that_regards_gives(home, naming, name):
    export(home, productPluginConf=naming)
    home.deliver("T_12_v3.tar.gz")
    home.run()
    assert list(home.products()) == [name]


def test_dates_schedules_and_steps_carry_over(home):
    export(
        home,
        encoding="utf-16",
        scan=plugin("RegexDiskScanning", pattern=r"\w+\.txt"),
        validationPluginConf=plugin(
            "CustomCommandFileValidationPlugin",
            customCommand="test -d ${file}",
            expectedCommandResult=[1],
        ),
        postProcessSipPluginConf=plugin(
            "CleanAndAcknowledgePlugin", cleanFile=True, createAck=True
        ),
    )
    assert home.json("since", "Marées: côte")[0]["since"] == "2020-02-03T04:05:06.789012Z"
    assert home.json("check")[0]["nextRuns"][0].endswith("T06:00:00Z")
    home.deliver("old.txt", mtime=10**9)
    home.deliver("below/deep.txt")
    home.deliver("new.txt")
    home.run()
    assert list(home.products()) == ["new.txt"]
    assert sorted(os.listdir(home / "incoming")) == ["ack_regards", "below", "old.txt"]


def test_all_that_is_not_carried_over_is_named(home):
    notes = export(
        home,
        mode="MANUAL",
        novelty=3,
        validationPluginConf=plugin(
            "CustomCommandFileValidationPlugin", customCommand="x", initCommand="setup"
        ),
        generateSipPluginConf=plugin("TheirOwnPlugin", depth=2),
        scan=plugin("RegexDiskStreamScanning", regex=r"\p{Alpha}"),
    )
    for named in (
        "novelty",
        "periodicity",
        "initCommand",
        "TheirOwnPlugin",
        "depth",
        "Storage Disk",
        "Tides",
        "by hand",
    ):
        assert named in notes
    assert "active: false" in (home / "chains.yaml").read_text()
