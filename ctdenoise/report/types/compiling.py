from ctdenoise.report.types.common import Content


class CompilingReport(Content):
    folder: str
