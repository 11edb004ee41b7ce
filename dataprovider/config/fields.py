"""Field types whose validation needs the rest of chains.yaml.

They are plugins, schedules, and names that are defined elsewhere in the file. `config.loading`
passes the plugin registry, the time zone and those names in the validation context.
"""

import time
from typing import Annotated, Any

from pydantic import AfterValidator, PlainValidator, ValidationInfo

from dataprovider.config.schedule import Interval, Schedule, parse_schedule
from dataprovider.formats.faults import not_one_of
from dataprovider.formats.options import note_if_ambiguous
from dataprovider.plugins.step import Step


def _context(info: ValidationInfo) -> dict[str, Any]:
    return dict(info.context or {})


def _plugin_for(hook: str) -> PlainValidator:
    def build(setting: object, info: ValidationInfo) -> Step:
        step: Step = _context(info)["registry"].step(setting, hook, info.context)
        return step

    return PlainValidator(build)


def _defined_under(section: str, what: str) -> AfterValidator:
    def check(name: str, info: ValidationInfo) -> str:
        # This is None if the ingest is not embedded. The other ingest then defines the names, so
        # they cannot be checked here.
        defined = _context(info)[section]
        if defined is not None and name not in defined:
            raise ValueError(not_one_of(name, defined, what))
        return name

    return AfterValidator(check)


def _schedule(text: object, info: ValidationInfo) -> Schedule:
    schedule = parse_schedule(str(text), _context(info)["zone"], time.time())
    if isinstance(schedule, Interval):
        note_if_ambiguous(str(text), info)
    return schedule


ScanStep = Annotated[Step, _plugin_for("scan_files")]
ValidateStep = Annotated[Step, _plugin_for("validate_file")]
ManifestStep = Annotated[Step, _plugin_for("list_contents")]
ProductStep = Annotated[Step, _plugin_for("name_product")]
SipStep = Annotated[Step, _plugin_for("generate_sip")]
PostProcessStep = Annotated[Step, _plugin_for("post_process")]
ValidateSipStep = Annotated[Step, _plugin_for("validate_sip")]
EnrichStep = Annotated[Step, _plugin_for("enrich_aip")]

StorageName = Annotated[str, _defined_under("storages", "a storage")]
IngestChainName = Annotated[str, _defined_under("ingest_chains", "an ingest chain")]
ModelName = Annotated[str, _defined_under("models", "a model")]
ScheduleField = Annotated[Schedule, PlainValidator(_schedule)]
