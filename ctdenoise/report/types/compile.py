from ctdenoise.report.types.common import ReportContent


class CompilingReport(ReportContent):
    folder: str
